"""Training as `solve` does it, through Lightning, with a function of ours called after every rollout."""

import torch
from lightning.pytorch.callbacks import LambdaCallback

from benchmarks.stepwise import Stepwise
from jumpcontrol.experiment.isolation import isolated
from jumpcontrol.experiment.overrides import normalise
from jumpcontrol.experiment.planning import plan
from jumpcontrol.experiment.training import Outlets, dtype_of, train
from jumpcontrol.model.system import System
from jumpcontrol.numerics.survey import survey
from jumpcontrol.solvers.paper.settings import PaperSettings

LQ = ["problem=lq", "problem.dim=5", "gamma=0.05"]


def planned(*overrides):
    return plan(normalise([*overrides, "trainer.threads=1"]))


def train_watched(run, watch=lambda method: None):
    """Survey the problem of a planned run and train on it, without verification or files."""
    config = run.config

    def callback(method, name):
        return LambdaCallback(on_train_batch_end=lambda *_: watch(method))

    with isolated(config):
        region = survey(System(run.problem, dtype_of(config)), config.gamma)
        return train(config, run.problem, region, None, Outlets(progress=callback))


def stepwise_for(run):
    """The printed loop with the settings of a planned `method=paper` run."""
    config, system = run.config, System(run.problem, torch.float32)
    settings = PaperSettings(**{key: value for key, value in config.method.items() if key != "name"})
    return Stepwise(system, survey(system, config.gamma), config.gamma, config.seed, settings)


def warm_up():
    """Get the libraries' lazy imports done, so that no contestant pays for them."""
    train_watched(planned(*LQ, "iterations=2"))
