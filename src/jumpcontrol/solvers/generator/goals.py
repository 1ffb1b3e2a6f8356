"""Places that the value depends on, though the policy's paths may seldom come there."""

import torch
from torch import Tensor

from jumpcontrol.model.randomness import stream
from jumpcontrol.model.slopes import gradient
from jumpcontrol.model.system import System
from jumpcontrol.numerics.region import Region
from jumpcontrol.numerics.simulator import confine
from jumpcontrol.solvers.generator import tuning


def nearest_exits(system: System, region: Region) -> Tensor:
    """`[·,d]`: a point just inside each exit face that is within reach. A good policy makes ruin rare."""
    moves = torch.cat([(bounds - region.centre).diag() for bounds in system.states.limits("exit")])
    return region.centre + 0.95 * moves[(moves / region.spread).abs().amax(1) < tuning.FARTHEST[0]]


@torch.no_grad()
def reward_peaks(system: System, region: Region) -> Tensor:
    """`[·,d]`: local maxima of the rewards that are higher than the initial state and away from it."""
    generator, count = stream(0, "peaks"), 128 if system.state_dim <= 32 else 16
    widths = torch.logspace(0, 1.3, count).to(region.centre)[:, None]
    x = torch.cat([region.centre[None], region.sample(count, generator, widths)])  # type: ignore[arg-type]
    t, u = x.new_zeros(len(x), 1), region.action_centre.expand(len(x), -1)

    def height(x: Tensor) -> Tensor:
        reward = system.reward(t, x, u)
        return (reward if system.horizon is None else reward + system.terminal_reward(x) / system.horizon).sum(1)

    stride, now = x.new_full((len(x), 1), 0.5), height(x)
    first = now[0]
    for _ in range(48):
        slope = gradient(height, x)
        length = region.spread.minimum(region.length(x)) * ~system.states.integer
        direction = (slope * length / (slope * length).abs().amax(1, keepdim=True)).nan_to_num(0, 0, 0)
        moved, crossed = confine(system, x, x + stride * length * direction)
        there = height(moved)
        better = (there > now) & ~crossed
        x, now = torch.where(better[:, None], moved, x), torch.where(better, there, now)
        stride = (stride * torch.where(better[:, None], 1.5, 0.4)).clamp_max(0.9)
    settled = (stride[:, 0] < 1e-2) & (now > first + 1e-2 * first.abs())
    return x[settled & (((x - region.centre) / region.spread * ~system.states.integer).abs().amax(1) > 1)]
