"""Jump laws: how often jumps arrive, and with which marks."""

from typing import Any

from torch import Tensor, nn
from torch.distributions import Distribution

from jumpcontrol.errors import InputError
from jumpcontrol.model.arguments import flag, tensor_of


class Jumps(nn.Module):
    """J independent Poisson sources with `rates [J]`. If compensated, their mean is taken off the drift."""

    rates: Tensor

    def __init__(self, rates: Any, compensated: bool) -> None:
        super().__init__()
        rates = tensor_of("jump rates", rates).reshape(-1)
        if not bool((rates.isfinite() & (rates >= 0)).all()):
            raise InputError(f"jump rates must be finite and not negative, got {rates.tolist()}")
        self.register_buffer("rates", rates)
        self.compensated = flag("compensated", compensated)


class PoissonJumps(Jumps):
    """Source j fires at `rates[j]` and always carries the mark `marks[j]`; `marks` is `[J, k]`."""

    marks: Tensor

    def __init__(self, marks: Any, rates: Any, compensated: bool = True) -> None:
        super().__init__(rates, compensated)
        marks = tensor_of("marks", marks)
        if not bool(marks.isfinite().all()):
            raise InputError(f"marks must be finite, got {float(marks[~marks.isfinite()][0])}")
        marks = marks.reshape(-1, 1) if marks.ndim < 2 else marks
        if marks.ndim != 2 or len(marks) != len(self.rates) or len(marks) == 0:
            raise InputError(
                f"PoissonJumps needs marks [J, k] and rates [J] with one row for each rate, "
                f"got marks {list(marks.shape)} and rates {list(self.rates.shape)}"
            )
        self.register_buffer("marks", marks)


class CompoundPoisson(Jumps):
    """One source that fires at `rate`, each time with a fresh mark from `law`."""

    def __init__(self, rate: float, law: Distribution, compensated: bool = True) -> None:
        super().__init__(rate, compensated)
        if len(self.rates) != 1:
            raise InputError(f"CompoundPoisson takes one rate, got {self.rates.tolist()}")
        if not isinstance(law, Distribution):
            raise InputError(f"law must be a torch.distributions.Distribution, got {type(law).__name__}")
        self.law = law
