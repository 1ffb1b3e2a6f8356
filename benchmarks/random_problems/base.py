"""What every random problem shares: drawing its numbers, the states at which it is scored, and stored truths."""

import functools
import hashlib
import inspect
import math
import pickle
from pathlib import Path

import numpy as np
import torch

from jumpcontrol import Problem
from jumpcontrol.storage.atomic import write_atomically

POSITIVE = (0.0, math.inf)
# A misplaced switch costs the whole distance between two actions, on a thin set.
SWITCHING = {"action": 2e-2}
_TRUTHS = Path("outputs", "truths")
_STEPS = 100


class Draws:
    """Numbers for a problem with `dim` states."""

    def __init__(self, seed, dim):
        self.random, self.dim = np.random.default_rng(seed), dim

    def number(self, low, high):
        """Even in the logarithm if both ends are positive."""
        return float(self.each(low, high, 1))

    def each(self, low, high, count=None):
        share = torch.from_numpy(self.random.uniform(size=count or self.dim))
        return low * (high / low) ** share if low > 0 else low + (high - low) * share

    def signs(self):
        return self.each(-1, 1).sign()

    def chance(self, probability=0.5):
        return bool(self.random.uniform() < probability)

    def normal(self, *shape):
        return torch.from_numpy(self.random.normal(size=shape))

    def rotation(self):
        return torch.linalg.qr(self.normal(self.dim, self.dim))[0].contiguous()


class RandomProblem(Problem):
    """A subclass takes `Draws` and gives `exact(t, x) -> (value, mean action or None)`.

    Attributes:
        name, kind: set by whoever draws it.
        gamma: the temperature at which `exact` holds.
        window: for how long its user follows paths, if it has no horizon.
    """

    name = kind = ""
    gamma = 0.0
    window = 3.0

    def states(self, n):
        """Optimal paths from around the start, each stopped at a random time, early more often than late."""
        rng = torch.Generator().manual_seed(0)

        def normal(*shape):
            return torch.randn(shape, generator=rng, dtype=torch.float64)

        x = self.initial_state.double().repeat(n, 1)
        if self.initial_spread is not None:
            x = self.keep(x, x + self.initial_spread * normal(*x.shape).clamp(-1.5, 1.5))
        last = 0.9 * self.horizon if self.horizon else self.window
        end = last * torch.rand(n, 1, generator=rng, dtype=torch.float64) ** 2
        h = end / _STEPS
        for k in range(_STEPS):
            u = self.exact(k * h, x)[1]
            noise = self.diffusion(k * h, x, u)
            noise = noise * normal(*x.shape) if noise.ndim == 2 else (noise @ normal(n, noise.shape[2], 1))[..., 0]
            x = self.keep(x, x + self.drift(k * h, x, u) * h + h.sqrt() * noise)
        return (end if self.horizon else 0 * end), x

    def keep(self, before, after):
        """Where a step of `states` ends: it is not taken if it would leave the domain."""
        inside = ((after >= self.state_low) & (after <= self.state_high)).all(1, keepdim=True)
        return torch.where(inside, after, before)


def stored(compute):
    """Keeps a method's result in memory and on disk, until the problem or the benchmarks' source changes."""
    known = {}

    @functools.wraps(compute)
    def method(problem):
        if problem.name not in known:
            files = sorted({inspect.getfile(type(problem)), inspect.getfile(compute), __file__})
            source = "".join(Path(file).read_text() for file in files) + repr(problem.initial_state.tolist())
            path = _TRUTHS / f"{problem.name}-{hashlib.sha256(source.encode()).hexdigest()[:12]}.pickle"
            if not path.exists():
                write_atomically(path, functools.partial(pickle.dump, compute(problem)))
            known[problem.name] = pickle.loads(path.read_bytes())
        return known[problem.name]

    return method
