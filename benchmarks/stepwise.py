"""Algorithm 1 as it is printed: one time step after another, with each loss summed as it goes.

It has the networks, simulator and schedules of `method=paper`, evaluates all agents in one batch, and uses
autograd and torch's fused Adam. Its martingale correction covers jumps with fixed marks only, and it knows
no `boundary`.
"""

import copy
import math

import torch

from jumpcontrol.model.randomness import normal, stream
from jumpcontrol.numerics.noise import draw_noise
from jumpcontrol.numerics.simulator import confine, euler_step
from jumpcontrol.solvers.paper.hyperparameters import WARM_UP_UPDATES, choose_hyperparameters, temperature
from jumpcontrol.solvers.paper.networks import build_networks


class Stepwise:
    def __init__(self, system, region, gamma, seed, settings):
        self.system, self.region, self.gamma, self.settings = system, region, gamma, settings
        self.hyper = choose_hyperparameters(system, region, gamma, settings)
        self.actor, self.critic = build_networks(system, region, gamma, seed, settings, self.hyper)
        self.target = copy.deepcopy(self.critic).requires_grad_(False)
        groups = [{"params": net.parameters()} for net in (self.actor.net, self.actor.flow) if net is not None]
        self.critic_optimizer = torch.optim.Adam(self.critic.parameters(), fused=True)
        self.actor_optimizer = torch.optim.Adam(groups, fused=True)
        self.rng = stream(seed, "stepwise training")
        self.iteration = self.actor_updates = 0

    def start(self):
        centre, spread, paths = self.system.initial_state, self.settings.start_spread, self.hyper.paths
        if spread is None:
            return self.region.sample(paths, self.rng)
        moved = centre + spread * normal((paths, len(centre)), self.rng, centre)
        return confine(self.system, centre, moved)[0]

    def draw(self):
        """One step's noise: the policy's and the state's."""
        system, paths = self.system, self.hyper.paths
        draws = normal((paths, system.agents * system.action_dim), self.rng, system.initial_state)
        return draws, draw_noise(system, paths, self.rng)

    def run_iteration(self):
        system, settings, hyper, dt = self.system, self.settings, self.hyper, self.hyper.dt
        scale = self.critic.scale
        x, critic_loss, actor_loss = self.start(), 0, 0
        for k in range(hyper.steps):
            t = x.new_full((hyper.paths, 1), k * dt)
            draws, noise = self.draw()
            policy = self.actor(t, x, system)
            with torch.no_grad():
                u = policy.act(draws)
                step = euler_step(system, t, x, u, dt, noise)
            log_policy = policy.log_prob(u)
            is_last = system.horizon is not None and k + 1 == hyper.steps
            taken = t, x, u, log_policy.detach(), step, is_last

            error = self.one_step_return(self.target, *taken) - self.critic(t, x, system)
            martingale = None
            if "corrected" in (settings.td_error, settings.advantage):
                martingale = self.martingale(t, x, u, step)
            if settings.td_error == "corrected":
                error = error - (martingale.detach() if settings.detach_martingale else martingale)
            critic_loss = critic_loss + (error / scale).square().sum()
            if settings.advantage_before_update:
                advantage = self.advantage(policy, noise, martingale, *taken)
            if (k + 1) % settings.k_critic == 0:
                self.update_critic(critic_loss / (hyper.paths * settings.k_critic))
                critic_loss = 0

            if not settings.advantage_before_update:
                advantage = self.advantage(policy, noise, martingale, *taken)
            actor_loss = actor_loss - system.duration * (log_policy * advantage / scale).sum()
            if (k + 1) % settings.k_actor == 0:
                self.update_actor(actor_loss / (hyper.paths * settings.k_actor))
                actor_loss = 0
            x = step.state
        self.iteration += 1

    def one_step_return(self, critic, t, x, u, log_policy, step, is_last):
        system, dt = self.system, self.hyper.dt
        ahead = system.terminal_reward(step.state) if is_last else critic(t + dt, step.state, system)
        return (system.reward(t, x, u) - self.gamma * log_policy) * dt + math.exp(-system.discount * dt) * ahead

    @torch.no_grad()
    def advantage(self, policy, noise, martingale, t, x, u, log_policy, step, is_last):
        baseline = self.critic(t, x, self.system)
        if self.settings.advantage == "corrected":
            baseline = baseline + martingale
        if self.settings.advantage == "paired":
            centre = policy.centre()
            again = euler_step(self.system, t, x, centre, self.hyper.dt, noise)
            baseline = self.one_step_return(self.critic, t, x, centre, policy.log_prob(centre), again, is_last)
        return (self.one_step_return(self.critic, t, x, u, log_policy, step, is_last) - baseline) / self.hyper.dt

    def martingale(self, t, x, u, step):
        system = self.system
        y = x.clone().requires_grad_()
        value = self.critic(t, y, system)
        gradients = [torch.autograd.grad(own.sum(), y, create_graph=True)[0] for own in value.T]
        increment = torch.stack([(gradient * step.diffused).sum(1) for gradient in gradients], 1)
        if system.jumps is None:
            return increment
        landed = self.critic(t[step.jumped], x[step.jumped] + step.jumps, system)
        increment = increment.index_add(0, step.jumped, landed - value[step.jumped])
        for mark, rate in zip(system.jumps.marks, system.rates(t, x, u).T, strict=True):
            landed = self.critic(t, x + system.jump(t, x, u, mark.expand(len(x), -1)), system)
            increment = increment - self.hyper.dt * rate[:, None] * (landed - value)
        return increment

    def update_critic(self, loss):
        self.descend(self.critic_optimizer, loss, [self.hyper.critic_lr])
        with torch.no_grad():
            for follower, weight in zip(self.target.parameters(), self.critic.parameters(), strict=True):
                follower.lerp_(weight, 1 - self.settings.polyak)

    def update_actor(self, loss):
        flow_lr = 0.0 if self.actor_updates < WARM_UP_UPDATES else self.hyper.flow_lr
        self.descend(self.actor_optimizer, loss, [self.hyper.actor_lr, flow_lr])
        self.actor_updates += 1
        self.actor.temperature.fill_(temperature(self.actor_updates))

    def descend(self, optimizer, loss, rates):
        for group, rate in zip(optimizer.param_groups, rates, strict=False):
            group["lr"] = rate * self.hyper.rate_factor(self.iteration)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
