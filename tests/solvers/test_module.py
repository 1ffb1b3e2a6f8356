import time

import pytest
import torch
from torch import nn

from jumpcontrol.solvers.solver import Context
from jumpcontrol.solvers.training.checkpoints import CheckpointFiles, Checkpoints, read_checkpoint
from jumpcontrol.solvers.training.config import TrainerConfig
from jumpcontrol.solvers.training.data import Rollouts
from jumpcontrol.solvers.training.history import History
from jumpcontrol.solvers.training.method import Method, Team
from jumpcontrol.solvers.training.module import ActorCritic
from jumpcontrol.solvers.training.trainer import build_trainer

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


class Steps:
    def __init__(self, clocks, policy):
        self.clocks, self.policy, self.first_step = clocks, policy, clocks[0]

    def __len__(self):
        return len(self.clocks)

    def __getitem__(self, steps):
        return Steps(self.clocks[steps], self.policy)


class Scalars(Method):
    """One weight a network, and losses that tie each to the others, so that any change of order shows."""

    def __init__(self, k_critic, k_actor, length=7, planned=6):
        self.k_critic, self.k_actor, self.length, self.planned = k_critic, k_actor, length, planned
        self.actor, self.critic, self.target = (nn.Linear(1, 1, bias=False).double() for _ in range(3))
        for network, start in ((self.actor, 0.5), (self.critic, -1.0), (self.target, 2.0)):
            nn.init.constant_(network.weight, start)
        self.polyak, self.clock = 0.9, 0
        self.critic_optimizer = torch.optim.SGD(self.critic.parameters(), lr=0.01, momentum=0.5)
        self.actor_optimizer = torch.optim.SGD(self.actor.parameters(), lr=0.02)

    iteration = property(lambda self: self.clock // self.length)
    planned_iterations = property(lambda self: self.planned)

    def next_rollout(self):
        count = min(self.k_actor - self.clock % self.k_actor, self.length - self.clock % self.length)
        self.clock += count
        return Steps(range(self.clock - count, self.clock), self.actor.weight.item())

    def accumulate(self, piece, critic_due):
        assert critic_due == ((piece.clocks[-1] + 1) % self.k_critic == 0)
        for clock in piece.clocks:
            (self.critic.weight * (piece.policy + self.target.weight.item() + clock / 10)).sum().backward()
            (self.actor.weight * self.critic.weight.item()).sum().backward()

    def after_rollout(self):
        pass

    def metrics(self):
        return {"critic_loss": self.critic.weight.item(), "actor_loss": 0.0}

    def visited(self):
        raise NotImplementedError

    def state_dict(self):
        return {"clock": self.clock}

    def load_state_dict(self, state):
        self.clock = state["clock"]

    def weights(self):
        return [network.weight.item() for network in (self.actor, self.critic, self.target)]


def step_by_step(k_critic, k_actor, steps):
    actor, critic, target, actor_gradient, critic_gradient, momentum = 0.5, -1.0, 2.0, 0, 0, 0
    for clock in range(steps):
        critic_gradient += actor + target + clock / 10
        actor_gradient += critic
        if (clock + 1) % k_critic == 0:
            momentum, critic_gradient = 0.5 * momentum + critic_gradient, 0
            critic -= 0.01 * momentum
            target = 0.9 * target + 0.1 * critic
        if (clock + 1) % k_actor == 0:
            actor, actor_gradient = actor - 0.02 * actor_gradient, 0
    return [actor, critic, target]


def fit(module, *callbacks, files=None, resume=None):
    trainer = build_trainer(TrainerConfig(), [torch.device("cpu")], Team(), callbacks, files)
    trainer.fit(module, datamodule=Rollouts(module.method), ckpt_path=resume)


@pytest.mark.parametrize("k_critic, k_actor", [(1, 1), (2, 6), (3, 5), (5, 3), (9, 20), (4, 1)])
def test_any_two_cadences_match_a_plain_loop_on_fresh_rollouts(k_critic, k_actor):
    method = Scalars(k_critic, k_actor)
    fit(ActorCritic(method))
    assert method.weights() == pytest.approx(step_by_step(k_critic, k_actor, 42), abs=1e-12)


def test_a_checkpoint_between_two_updates_keeps_the_pending_gradients(tmp_path):
    context, saved = Context(checkpoint=tmp_path / "checkpoint.ckpt"), None
    for planned in (2, 6):
        module = ActorCritic(Scalars(3, 5, planned=planned))
        callbacks = History(module.method, context, 0.0), Checkpoints(module, context)
        fit(module, *callbacks, files=CheckpointFiles(context, saved), resume=saved and context.checkpoint)
        saved = read_checkpoint(context.checkpoint) | {"trained": False}
    assert module.method.weights() == pytest.approx(step_by_step(3, 5, 42), abs=1e-12)


def test_training_the_curves_and_the_bar_follow_a_plan_that_grows():
    class Growing(Scalars):
        def after_rollout(self):
            self.planned = 11 if self.iteration >= 5 else 6

    method, logged, told = Growing(2, 4), [], []
    context = Context(TrainerConfig(log_every_n_steps=4), on_row=logged.append, progress=lambda *now: told.append(now))
    fit(ActorCritic(method), History(method, context, time.perf_counter()))
    assert [row["iteration"] for row in logged] == [1, 4, 8, 11]
    assert logged[-1]["critic_loss"] == pytest.approx(step_by_step(2, 4, 77)[1])
    assert (told[0], told[-1]) == (("training", 0, 6), ("training", 11, 11))
