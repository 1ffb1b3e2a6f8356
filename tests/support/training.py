"""The default method without a Trainer around it."""

import torch

from jumpcontrol.model.system import System
from jumpcontrol.numerics.scales import find_region
from jumpcontrol.solvers.generator.method import GeneratorMethod
from jumpcontrol.solvers.generator.settings import GeneratorSettings
from jumpcontrol.solvers.training.method import Team
from jumpcontrol.solvers.training.module import ActorCritic


def prepared(problem, gamma=0.0, seed=0, dtype=torch.float64, **settings):
    system = System(problem, dtype)
    region = find_region(system, gamma)
    return ActorCritic(GeneratorMethod(system, region, gamma, seed, Team(), GeneratorSettings(**settings)))


def train(module, until=None):
    method = module.method
    while method.iteration < (until or method.planned_iterations):
        module.training_step(method.next_rollout())
    return method
