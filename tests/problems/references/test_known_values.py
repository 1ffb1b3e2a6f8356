"""The references against numbers computed independently with NumPy and SciPy."""

from functools import cache

import pytest
import torch

from jumpcontrol.problems.catalog import BUILT_IN
from jumpcontrol.problems.references.catalog import reference_for

# dim, gamma, h, g, gain: V = h|x|² + g, and the mean action is gain·x.
LQ = [
    (1, 0, -0.4880884817, -0.05271355602, -0.04880884817),
    (1, 0.05, -0.4880884817, -0.1392245635, -0.04880884817),
    (5, 0, -0.4880884817, -0.2570090911, -0.04880884817),
    (5, 0.05, -0.4880884817, -0.6895641287, -0.04880884817),
    (20, 0, -0.4880884817, -1.028839142, -0.04880884817),
    (20, 0.05, -0.4880884817, -2.759059292, -0.04880884817),
    (50, 0, -0.4880884817, -2.572425518, -0.04880884817),
    (50, 0.05, -0.4880884817, -6.897975894, -0.04880884817),
]
# gamma, t, h, g, gain
CONVERGENT = [
    (0, 0, -0.09852409621, -0.007496477676, -0.02955722886),
    (0, 1, -0.09868958896, -0.005664342153, -0.02648769078),
    (0, 2.5, -0.09876042356, -0.004938215322, -0.02509544335),
    (0, 7.5, -0.09878017311, -0.00474276284, -0.02469777497),
    (0, 20, -0.09878030638, -0.004741454711, -0.02469507661),
    (0.05, 0, -0.09852409621, -0.07110021688, -0.02955722886),
    (0.05, 1, -0.09868958896, -0.06926808136, -0.02648769078),
    (0.05, 2.5, -0.09876042356, -0.06854195453, -0.02509544335),
    (0.05, 7.5, -0.09878017311, -0.06834650205, -0.02469777497),
    (0.05, 20, -0.09878030638, -0.06834519392, -0.02469507661),
]
PERIODIC = [
    (0, 0, -0.09989034242, -0.007320073687, -0.005993420545),
    (0, 1, -0.09985971079, -0.009365434211, -0.007752464606),
    (0, 2.5, -0.09986418887, -0.009064046127, -0.008987776999),
    (0, 7.5, -0.09996718323, -0.002189513054, -0.002999015497),
    (0, 20, -0.09989034242, -0.007320073687, -0.005993420545),
    (0.05, 0, -0.09989034242, -0.07092381289, -0.005993420545),
    (0.05, 1, -0.09985971079, -0.07296917342, -0.007752464606),
    (0.05, 2.5, -0.09986418887, -0.07266778533, -0.008987776999),
    (0.05, 7.5, -0.09996718323, -0.06579325226, -0.002999015497),
    (0.05, 20, -0.09989034242, -0.07092381289, -0.005993420545),
]
# x, value, and the action's mean and standard deviation
MERTON_ENTROPY = [
    (0.5, 1.500393, 0.586587, 0.790088),
    (2, 2.947559, 0.611266, 0.631893),
    (10, 6.541894, 0.616449, 0.434883),
    (30, 11.31436, 0.615495, 0.330152),
    (80, 18.47036, 0.614908, 0.258136),
]
# agents, then the actions and growth rates of agent 1 and of any other
GAME = [
    (2, [0.3286473687, 0.2890369975], [-0.004907553478, -0.000665779902]),
    (5, [0.3207396329, 0.2796130883], [-0.005098925751, -0.0009143128535]),
    (10, [0.3181266519, 0.2765003809], [-0.005159806384, -0.0009946064786]),
    (25, [0.3165643342, 0.2746395775], [-0.005195642491, -0.001042175854]),
]


@cache
def solved(name, gamma, **arguments):
    return reference_for(BUILT_IN[name](**arguments), gamma)


def point(t, x, dim=1):
    return torch.full((1, 1), t, dtype=torch.float64), torch.full((1, dim), x, dtype=torch.float64)


def quadratic_numbers(reference, t, dim):
    g, policy = reference.value(*point(t, 0, dim)).item(), reference.policy(*point(t, 1, dim))
    return (reference.value(*point(t, 1, dim)).item() - g) / dim, g, policy.mean()[0, -1].item()


@pytest.mark.parametrize(("dim", "gamma", "h", "g", "gain"), LQ)
def test_lq(dim, gamma, h, g, gain):
    reference = solved("lq", gamma, dim=dim)
    assert quadratic_numbers(reference, 0, dim) == pytest.approx((h, g, gain), rel=1e-7)
    if gamma:
        factor = reference.policy(*point(0, 1, dim)).factor
        torch.testing.assert_close(factor @ factor.T, gamma / 10 * torch.eye(dim).double())


@pytest.mark.parametrize(("name", "cases"), [("lq_convergent", CONVERGENT), ("lq_periodic", PERIODIC)])
def test_time_dependent_lq(name, cases):
    for gamma, t, *expected in cases:
        assert quadratic_numbers(solved(name, gamma), t, 1) == pytest.approx(expected, rel=1e-7)
    assert solved(name, 0.05).policy(*point(1, 1)).factor.item() ** 2 == pytest.approx(0.05 / 4)


def test_merton():
    reference = solved("merton", 0)
    assert reference.policy(*point(0, 4)).mean().item() == pytest.approx(0.2258175064, rel=1e-7)
    assert reference.value(*point(0, 4)).item() == pytest.approx(4 * 1.016391651, rel=1e-7)


@pytest.mark.parametrize(("x", "value", "mean", "std"), MERTON_ENTROPY)
def test_merton_entropy(x, value, mean, std):
    reference = solved("merton_entropy", 0.05)
    policy = reference.policy(*point(0, x))
    levels = (torch.arange(20_000, dtype=torch.float64) + 0.5) / 20_000
    spread = policy.act(torch.special.ndtri(levels)[:, None, None]).std()
    found = reference.value(*point(0, x)).item(), policy.mean().item(), spread.item()
    assert found[0] == pytest.approx(value, rel=3e-4)
    assert found[1:] == pytest.approx((mean, std), rel=1e-3)


@pytest.mark.parametrize(("agents", "actions", "growth"), GAME)
def test_game(agents, actions, growth):
    reference, origin = solved("game", 0, agents=agents), point(0, 0, agents)
    assert reference.policy(*origin).mean()[0, [0, -1]].tolist() == pytest.approx(actions, rel=1e-7)
    assert (1 + 1 / reference.value(*origin))[0, [0, -1]].tolist() == pytest.approx(growth, rel=1e-7)
