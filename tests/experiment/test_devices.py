import pytest
import torch
from support.other_device import other_device
from support.runs import GENERATOR, PAPER
from torch.utils._pytree import tree_map_only

from jumpcontrol.experiment.config import TrainerConfig
from jumpcontrol.experiment.devices import devices_for
from jumpcontrol.experiment.overrides import normalise
from jumpcontrol.experiment.planning import plan
from jumpcontrol.experiment.training import method_on
from jumpcontrol.model.system import System
from jumpcontrol.numerics.survey import survey
from jumpcontrol.solvers.training.data import Rollouts
from jumpcontrol.solvers.training.method import Team
from jumpcontrol.solvers.training.module import ActorCritic


def test_the_stand_in_device_refuses_cpu_tensors():
    with other_device() as device, pytest.raises(AssertionError, match="two devices"):
        torch.ones(2, device=device) + torch.ones(2)


@pytest.mark.parametrize("method", [[*PAPER, "method.steps=6"], GENERATOR], ids=["paper", "generator"])
@pytest.mark.parametrize(
    "problem", [["problem=merton_entropy"], ["problem=game", "problem.agents=2"]], ids=["flow", "game"]
)
@pytest.mark.filterwarnings("ignore:.*copying from a non-meta parameter")
def test_training_and_resuming_stay_on_the_device(method, problem):
    planned = plan(normalise([*problem, *method, "iterations=4", "trainer.precision=64"]))
    region = survey(System(planned.problem, torch.float64), planned.config.gamma)

    def weights_on(device):
        module = ActorCritic(method_on(device, planned.config, planned.problem, region, Team()))
        for count, rollout in enumerate(Rollouts(module.method).train_dataloader()):
            module.training_step(rollout)
            if count == 1:
                module.restore(tree_map_only(torch.Tensor, torch.Tensor.cpu, module.snapshot()))
        assert {weight.device for weight in module.state_dict().values()} == {device}
        return {name: weight.cpu() for name, weight in module.state_dict().items()}

    with other_device() as device:
        elsewhere = weights_on(device)
    torch.testing.assert_close(elsewhere, weights_on(torch.device("cpu")))


def test_gpus_are_counted(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 3)
    assert [str(d) for d in devices_for(TrainerConfig("gpu", [2, 0]))] == ["cuda:2", "cuda:0"]
    assert len(devices_for(TrainerConfig("auto", "auto"))) == 3
    with pytest.raises(ValueError, match="3 GPUs"):
        devices_for(TrainerConfig("gpu", 4))
