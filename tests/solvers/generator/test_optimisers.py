import torch

from jumpcontrol.solvers.training.least_squares import LeastSquares
from jumpcontrol.solvers.training.method import Team
from jumpcontrol.solvers.training.soap import Soap


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def fitted(inputs, targets, optimizer, steps=300):
    weight = torch.zeros(len(inputs), inputs.shape[-1], targets.shape[-1], dtype=torch.float64, requires_grad=True)
    optimizer = optimizer([weight], lr=0.1)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / steps)
        (inputs @ weight - targets).square().sum().backward()
        optimizer.step()
        optimizer.zero_grad()
    return weight.detach()


def test_soap_solves_a_badly_conditioned_regression_that_adam_does_not():
    inputs = draw(1, 64, 6) * torch.logspace(0, -2.5, 6) @ torch.linalg.qr(draw(6, 6, seed=1)).Q
    truth = draw(1, 6, 3, seed=2)
    soap, adam = ((fitted(inputs, inputs @ truth, kind) - truth).norm() for kind in (Soap, torch.optim.Adam))
    assert soap < 0.01 < 0.3 < adam


def test_soap_keeps_agents_apart():
    inputs, targets = draw(2, 16, 4), draw(2, 16, 4, seed=1)
    targets[1] *= 1e6
    together, alone = fitted(inputs, targets, Soap, 30), fitted(inputs[:1], targets[:1], Soap, 30)
    torch.testing.assert_close(together[:1], alone, atol=1e-6, rtol=0)


def test_least_squares_reaches_the_solution_at_once_whatever_the_features_scales():
    scales = torch.logspace(-4, 4, 5, dtype=torch.float64)
    rows, truth = draw(2, 40, 5) * scales, draw(2, 5, 3, seed=1) / scales[:, None]
    fit, weights = LeastSquares(Team()), torch.zeros_like(truth)
    fit.add(rows, -rows @ truth)
    fit.step(weights, 1.0, torch.zeros(5, 1))
    torch.testing.assert_close(weights, truth, rtol=1e-6, atol=0)


def test_noise_in_the_rows_does_not_shrink_the_solution():
    """Regressing on the noisy rows would give half the weight."""
    fit, weights = LeastSquares(Team()), torch.zeros(1, 1, 1, dtype=torch.float64)
    for step in range(200):
        signal, first, second = draw(3, 1, 500, 1, seed=step)
        fit.add(signal + first, (signal + second) @ weights - 3 * signal)
        fit.step(weights, 0.05, torch.zeros(1, 1))
    assert abs(weights.item() - 3) < 0.1


def test_least_squares_with_many_features_finds_the_minimum():
    rows, targets = torch.randn(1, 600, 252, generator=torch.Generator().manual_seed(0)).double().split([250, 2], 2)
    fit, weights = LeastSquares(Team()), rows.new_zeros(1, 250, 2)
    fit.add(rows, -targets)
    fit.step(weights, 1.0, rows.new_zeros(1, 250, 1))
    torch.testing.assert_close(weights, torch.linalg.lstsq(rows, targets).solution)
