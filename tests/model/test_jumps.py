import math

import pytest
import torch
from torch.distributions import Normal

from jumpcontrol import CompoundPoisson, PoissonJumps
from jumpcontrol.errors import InputError


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PoissonJumps([[1.0]], [-1.0]), "rates.*not negative"),
        (lambda: PoissonJumps([[1.0]], [math.nan]), "rates.*finite"),
        (lambda: PoissonJumps([[1.0]], "fast"), "rates.*numbers"),
        (lambda: PoissonJumps([[1.0], [2.0]], [1.0]), r"marks \[2, 1\] and rates \[1\]"),
        (lambda: PoissonJumps([[1.0], [2.0, 3.0]], [1.0, 1.0]), "marks.*numbers"),
        (lambda: PoissonJumps([[math.nan]], [1.0]), "marks.*finite"),
        (lambda: PoissonJumps([], []), "one row for each rate"),
        (lambda: CompoundPoisson([1.0, 2.0], Normal(0.0, 1.0)), "one rate"),
        (lambda: CompoundPoisson(None, Normal(0.0, 1.0)), "rates.*numbers"),
        (lambda: CompoundPoisson(1.0, Normal), "law must be"),
        (lambda: CompoundPoisson(1.0, Normal(0.0, 1.0), "no"), "compensated"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_flat_list_holds_one_scalar_mark_for_each_source():
    jumps = PoissonJumps([0.1, -0.2], [1, 0])
    assert jumps.marks.tolist() == [[0.1], [-0.2]]
    assert jumps.rates.tolist() == [1, 0]
    assert jumps.compensated


def test_marks_and_rates_leave_the_callers_graph():
    value = torch.ones(1, requires_grad=True)
    jumps = PoissonJumps(2 * value, 3 * value)
    assert not jumps.marks.requires_grad
    assert not jumps.rates.requires_grad
