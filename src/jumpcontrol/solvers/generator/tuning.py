"""The default method's constants, each with its reason. None depends on the problem's units."""

# With more states than this, paths cover the space thinly, and learning the features is most of the work.
# Where a constant is a pair, the second is for such a problem.
FEW_STATES = 3

# --- Rollouts
PATHS = 160
# Sixteen steps span a few time constants: enough for returns to tell a stable policy from an unstable one.
STEPS = 16
# A rollout costs about as much as four iterations.
ITERATIONS_PER_ROLLOUT = 8
# The share of a time constant that a step takes. Its bias fades with the residual, so it can be long.
STEP_SIZE = 0.25
# Steps in a duration at least, and in a time scale at most: a switching policy looks infinitely stiff.
FEWEST_STEPS, MOST_STEPS = 10, 100
# Kinds of path: the mean life in rollouts and at most in durations, and whether it starts beside another path.
# Short lives cover the start region, and long ones all that the value there depends on. Without the starts
# beside others, paths with little noise would leave the critic's slope across them unknown.
LIVES = ((2, 1, 0), (3, 1, 1), (3, 1, 1), (8, 1, 0), (40, 3, 0))
# How far beside, in spreads of the visited states.
JITTER = 0.5
# The shares of starts at the initial state itself, and on the way to any peak of the reward or exit.
AT_INITIAL_STATE, TOWARDS_PEAKS = 0.15, 0.4
# A path ends this many standard deviations out, where the networks only extrapolate. The second number
# applies only with a horizon: without one, paths must show that a policy is unstable.
FARTHEST = 10.0, 4.5
# With few states and no horizon, steps are drawn in proportion to their density to minus this power. Paths crowd where
# they settle, and the edges would be left to extrapolation. The density is over the second number of spreads.
EVENNESS, NEIGHBOURHOOD = 0.6, 0.5

# --- The critic
# A residual counts as much as a miss of the return if it lasts this many steps. Beyond the rollout's length the
# residual would decide alone, and false solutions of the HJB equation would attract.
RESIDUAL_STEPS = 8.0
# Below this mean square of the residual, the returns count for less in proportion. They hold the critic to its
# target, errors included, which by then only slows the last digits.
SMALL_RESIDUAL = 3e-4
# The returns' weight while the residual leads. A terminal reward rules out more false solutions than a discount does.
FAINT_RETURNS, FAINT_RETURNS_TO_HORIZON = 0.2, 0.02
# With a horizon it leads for as long as each round ends with a loss below this, which falls fourfold with each.
LEADING_LOSS = 1e-3
# A heavy terminal penalty makes late values far larger than those that are asked for. So with a horizon errors are
# measured against at most this many times the typical value, or else this share of how much values vary.
TYPICAL_VALUES, LEAST_SPREAD = 6.0, 0.02
# Boundary conditions are few, so those of several rollouts are kept. Together they weigh as much as the returns.
CONDITIONS_KEPT = 512
# An error past this many times the mean counts in proportion to its size, not to its square.
OUTLIER = 4.0
# The ridge on a learned feature, relative to its sum of squares. Larger errors add to it.
CRITIC_RIDGE = 1e-6
# The target keeps this share of itself at each update.
POLYAK = 0.5
# Slow components of the value are extrapolated over at most this many rollouts.
LONGEST_EXTRAPOLATION = 300.0
# That changes them by at most this share of their size.
LARGEST_EXTRAPOLATION = 0.1
# The rate of stopping, in units of 1/duration. The value's error is in proportion to its inverse.
STOPPING_RATE = 200.0

# --- The actor
# The share of its states that lie at a horizon, where its functions of time would otherwise be free to swing.
AT_HORIZON = 0.015
# Just before a horizon actions may be far larger than elsewhere. Beyond this many times the median output, with the
# second number added, errors and steps count relative to the output.
TYPICAL_OUTPUTS, SMALL_OUTPUT = 4.0, 0.01
# A step towards the best response is at most this share of the outputs' size, as the critic may be wrong at first.
TRUST_RADIUS = 0.15
# With a larger loss than this the critic is trusted less, in proportion.
TRUSTED_LOSS = 0.02
# The curvature that scales the step is this quantile over the states, so that few of them overshoot.
CURVATURE_QUANTILE = 0.85
# On a learned feature: the ridge, and the damping of steps along directions that a batch hardly sees.
ACTOR_RIDGE, ACTOR_DAMPING = (3e-5, 3e-6), (1e-3, 2e-4)

# --- The schedule
# Without a horizon the discount starts higher, by this much over the time scale. The first policy may be unstable,
# and its value then rests on states beyond those that any rollout reaches.
FIRST_DISCOUNT = 4.0
# Meanwhile, with many states, the ridges on learned features are this many times as large. Paths are too sparse to
# keep them from errors that the drift would amplify. The second applies if it is unstable even far out.
EARLY_SHRINKAGE = 300.0, 3e4
# In a game, best responses can amplify each other's ripples. So the ridges on learned features are this many times as
# large at first.
GAME_SHRINKAGE = 1e5
# That lasts, and without a horizon so does the residual's lead, while each round ends with a loss below this.
PLAIN_LOSS = 1e-5
# With each rollout the discount falls by this share, or by less while the value is close to being infinite.
DISCOUNT_FALL = 0.18
# Among many states one unstable direction hardly shows. So it falls by the first share at most, once it is within the
# second number of times the drift's own rate of growth.
CAUTIOUS_FALL, NEAR_GROWTH = 0.06, 5.0
# Rounds of growing length, in each of which the learning rates fall to zero. Easy problems end early.
ROUNDS = (96, 200, 600, 1800)
# Of the hidden layers, where the settings give none. The actor's are slower, as their target keeps moving.
# A small problem that needs a third round takes the larger ones too.
ACTOR_LR, CRITIC_LR = (3e-3, 1.2e-2), (1e-2, 2.2e-2)
# The flow and the correlations have no least squares to help them, so their rate is this many times the actor's.
SHAPE_SPEED = 4.0, 1.0
# Each round starts at this share of the last one's rates.
ROUND_DECAY = 0.8

# A round is the last if the critic's loss and the actor's step are within these shares of the tolerance.
SETTLED_LOSS, SETTLED_GAP = 1e-4, 1e-2
# With few states the third round cuts the error many times over, so its change may be this many tolerances.
LATE_SLACK = 4.0
# With many states and a large residual, the second round removes only about half of the error.
EARLY_SLACK = 0.25

# --- Costs
# Evaluations of the critic at each state: at first, and once sampling the generator proves noisy. The third applies
# then if gradients can be taken from a coarse sample, and the fourth is the batch that goes with it.
COARSE_POINTS, FINE_POINTS, MOST_POINTS, ROUGH_STATES = 8, 26, 64, 192
# Sampling is noisy if it adds this variance to a relative residual at the end of a round, or the second at any time.
NOISY, VERY_NOISY = 1e-5, 1e-3
# Functions of time up to a horizon: so many for each e-fold of the time that remains, within these limits.
TIMES_PER_FOLD, FEWEST_TIMES, MOST_TIMES = 4.0, 16, 32
# Least squares costs the square of the number of features.
FIXED_FEATURES = 280
# A linear-quadratic problem needs no ridges, but with a horizon it needs many functions of time for each product.
QUADRATIC_FEATURES = 800
