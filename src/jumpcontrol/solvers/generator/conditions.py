"""Boundary conditions, taken where the paths meet them: at the horizon, at an exit and at a reflecting face."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.model.system import System
from jumpcontrol.networks.critic import BasisCritic
from jumpcontrol.numerics.paths import Ending, Rollout
from jumpcontrol.numerics.region import Region
from jumpcontrol.solvers.generator.q_function import LinearForm


@dataclass(frozen=True)
class Conditions:
    """Each says that `paid` + Σ `weights` · V(t, `points`) is 0, in the units of a value.

    Attributes:
        t, paid: `[N,1]` and `[N,n]`.
        points, weights: `[N,2,d]` and `[N,2]`. The first point is on the boundary.
    """

    t: Tensor
    paid: Tensor
    points: Tensor
    weights: Tensor

    @classmethod
    def at_horizon(cls, system: System, x: Tensor) -> "Conditions":
        t, weights = torch.full_like(x[:, :1], system.horizon or 0), x.new_tensor([-1.0, 0.0]).expand(len(x), -1)
        return cls(t, system.terminal_reward(x), x[:, None].expand(-1, 2, -1), weights)

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: Tensor | slice) -> "Conditions":
        return Conditions(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Conditions") -> "Conditions":
        return Conditions(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    def misses(self, critic: BasisCritic, system: System) -> LinearForm:
        count = 2 if "reflect" in system.states.kinds else 1
        points = self.points[:, :count].transpose(0, 1).flatten(0, 1)
        return LinearForm(
            self.paid, self.weights[:, :count].T, critic.features(self.t.repeat(count, 1), points, system)
        )


@dataclass(frozen=True)
class Encounters:
    """The `conditions` that paths met, in which `step` and on which `path`, and how much `[N]` each miss counts."""

    conditions: Conditions
    step: Tensor
    path: Tensor
    amount: Tensor


def encounters(system: System, region: Region, rollout: Rollout, t: Tensor, x: Tensor, taken: Tensor) -> Encounters:
    """For the steps `taken [S,B]`, which lead to `t [S,B,1]` and `x [S,B,d]`.

    A jump across a boundary meets no condition: the generator has counted what it earns.
    """
    steps, ending = rollout.steps, rollout.end.ending
    continuous = ~steps.jumps.any(2)
    ends = taken & (steps.decay[..., 0] == 0) & ((ending == Ending.HORIZON) | continuous)
    step, path = ends.nonzero(as_tuple=True)
    when, where, exits = t[step, path], x[step, path], ending[path] == Ending.EXIT
    paid = x.new_zeros(len(path), system.agents)
    if bool(exits.any()):
        paid[exits] = system.exit_reward(when[exits], where[exits])
    if not bool(exits.all()):
        paid[~exits] = system.terminal_reward(where[~exits])
    weights = x.new_tensor([-1.0, 0.0]).expand(len(path), -1)
    found = Conditions(when, paid, where[:, None].expand(-1, 2, -1), weights)
    if "reflect" not in system.states.kinds:
        return Encounters(found, step, path, x.new_ones(len(path)))

    pushed, on_path, coordinate = (steps.pushes * (taken & continuous)[..., None]).nonzero(as_tuple=True)
    when, near, axis = t[pushed, on_path], x[pushed, on_path], torch.eye(x.shape[-1]).to(x)[coordinate]
    low, high = system.states.limits("reflect")
    is_low = near - low < high - near
    face, inward = torch.where(axis > 0, torch.where(is_low, low, high), near), torch.where(is_low, axis, -axis)
    length = (region.length(near) * axis).sum(1, keepdim=True)
    share = torch.finfo(x.dtype).eps ** 0.4
    slopes = Conditions(
        when,
        system.push_reward(when, face, length * axis) if len(when) else paid[:0],
        torch.stack([face, face + share * length * inward], 1),
        x.new_tensor([-1 / share, 1 / share]).expand(len(when), -1),
    )
    amount = torch.cat([x.new_ones(len(path)), steps.pushes[pushed, on_path, coordinate] / length[:, 0]])
    return Encounters(found + slopes, torch.cat([step, pushed]), torch.cat([path, on_path]), amount)
