"""The default method without a Trainer around it."""

import torch

from jumpcontrol.dynamics.survey import survey
from jumpcontrol.dynamics.system import System
from jumpcontrol.learning.generator_method.method import GeneratorMethod
from jumpcontrol.learning.generator_method.settings import GeneratorSettings
from jumpcontrol.learning.method import Team
from jumpcontrol.learning.module import ActorCritic


def prepared(problem, gamma=0.0, seed=0, dtype=torch.float64, **settings):
    system = System(problem, dtype)
    region = survey(system, gamma)
    return ActorCritic(GeneratorMethod(system, region, gamma, seed, Team(), GeneratorSettings(**settings)))


def train(module, until=None):
    method = module.method
    while method.iteration < (until or method.planned_iterations):
        module.training_step(method.next_rollout())
    return method
