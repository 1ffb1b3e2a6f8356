"""Actors and critics that copy a reference, with known mistakes built in."""

import torch

from jumpcontrol.networks.base import Actor, Critic
from jumpcontrol.networks.policy import Affine, Policy
from jumpcontrol.problems.references.policies import Control, Gaussian


class CopyingActor(Actor):
    """A Gaussian around `gain` times the reference's mean, `widen` times as wide."""

    def __init__(self, reference, gain=1.0, widen=1.0):
        super().__init__()
        self.exact, self.gain, self.widen = reference.policy, gain, widen

    def forward(self, t, x, view):
        exact = self.exact(t.double(), x.double())
        loc = (self.gain * exact.mean()).to(x).unflatten(1, (view.agents, -1)).transpose(0, 1)
        scale, mixing = torch.tensor(0.4), None
        if isinstance(exact, Gaussian):
            scale = exact.factor.diagonal()
            mixing = (exact.factor / scale[:, None]).tril(-1)[None].to(x)
        log_scale = (self.widen * scale).log().to(x).expand_as(loc)
        return Policy(loc, [Affine(loc, log_scale, mixing)], None, isinstance(exact, Control))


class CopyingCritic(Critic):
    def __init__(self, reference, gain=1.0):
        super().__init__()
        self.exact, self.gain = reference.value, gain

    def forward(self, t, x, view):
        return (self.gain * self.exact(t.double(), x.double())).to(x)
