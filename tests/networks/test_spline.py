import pytest
import torch
from support.policies import CONTEXT, RandomFlow, random_normal

from jumpcontrol.networks.spline import SplineFlow


@pytest.mark.parametrize("dim", [1, 3])
def test_starts_as_the_identity(dim):
    z = 2 * random_normal(2, 50, dim)
    y, log_det = SplineFlow(2, CONTEXT, dim, 6, 2.5).double()(random_normal(2, 50, CONTEXT)).forward(z)
    torch.testing.assert_close(y, z)
    torch.testing.assert_close(log_det, torch.zeros_like(log_det))


def test_every_coordinate_depends_on_the_context_and_on_those_before_it():
    flow = RandomFlow(["none"] * 4).flow
    by_context, by_input = torch.autograd.functional.jacobian(
        lambda context, z: flow(context).forward(z)[0].flatten(),
        (random_normal(1, 1, CONTEXT), 0.5 * random_normal(1, 1, 4)),
    )
    assert (by_context != 0).all()
    assert torch.equal(by_input[:, 0, 0] != 0, torch.ones(4, 4, dtype=torch.bool).tril())


@pytest.mark.parametrize("direction", ["forward", "inverse"])
def test_detach_cuts_every_parameter_and_keeps_the_input(direction):
    context = random_normal(1, 4, CONTEXT).requires_grad_()
    apply = getattr(RandomFlow(["none"] * 3).flow(context).detach(), direction)
    z = random_normal(1, 4, 3, seed=1)
    assert not any(part.requires_grad for part in apply(z))
    assert torch.autograd.gradcheck(apply, z.requires_grad_(), fast_mode=True)


@torch.no_grad()
def test_single_precision_inverse_survives_huge_weights():
    spline = RandomFlow(["none"], size=50.0, dtype=torch.float32).flow(random_normal(1, 2000, CONTEXT).float())
    y = 2 * random_normal(1, 2000, 1, seed=1).float()
    torch.testing.assert_close(spline.forward(spline.inverse(y)[0])[0], y, atol=2e-3, rtol=0)


@pytest.mark.parametrize("direction", ["forward", "inverse"])
def test_nan_parameters_show_in_the_result(direction):
    spline = RandomFlow(["none"] * 2).flow(torch.full((1, 3, CONTEXT), torch.nan, dtype=torch.float64))
    assert getattr(spline, direction)(random_normal(1, 3, 2))[0].isnan().all()


def test_exported_flow_agrees_with_nflows():
    class Sampler(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.actor = RandomFlow(["both", "low"], size=1.0)

        def forward(self, context, noise):
            return self.actor(context).transform(noise)

    sampler = Sampler()
    program = torch.export.export(sampler, (random_normal(1, 99, CONTEXT), random_normal(99, 2)))
    inputs = random_normal(1, 99, CONTEXT, seed=1), 2 * random_normal(99, 2, seed=2)
    torch.testing.assert_close(program.module()(*inputs), sampler(*inputs))


def test_exported_mean_agrees_at_any_batch_size():
    class Mean(RandomFlow):
        def forward(self, context):
            return super().forward(context).mean()

    mean, batch = Mean(["both"]), {"context": {1: torch.export.Dim.AUTO}}
    context = random_normal(1, 7, CONTEXT, seed=1)
    # First, so that the cached quadrature nodes are real tensors and not the tracer's.
    expected = mean(context)
    program = torch.export.export(mean, (random_normal(1, 4, CONTEXT),), dynamic_shapes=batch)
    torch.testing.assert_close(program.module()(context), expected)
