"""Checking the arguments of the built-in problems, and keeping them as plain values."""

import math
import reprlib
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from jumpcontrol.errors import InputError

MOST_DIMENSIONS = 1000
MOST_AGENTS = 200


def size(name: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not 1 <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from 1 to the limit of {most}, got {value!r}")
    return int(value)


def numbers(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> np.ndarray:
    """Finite numbers of any rectangular shape, each greater than `above` and at least `least`."""
    shown = " ".join(reprlib.repr(value).split())
    try:
        array = np.array(plain(value))
    except ValueError:
        raise InputError(f"{name} must have rows of equal length, got {shown}") from None
    if array.dtype.kind not in "iuf" or array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} must be given as finite numbers, got {shown}")
    if (array <= above).any():
        raise InputError(f"{name} must be greater than {above:g}, got {shown}")
    if (array < least).any():
        raise InputError(f"{name} must be at least {least:g}, got {shown}")
    return array.astype(np.float64)


def number(name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf) -> float:
    array = numbers(name, value, above=above, least=least)
    if array.size != 1:
        raise InputError(f"{name} must be one number, got {array.size} numbers")
    return array.item()


def vector(name: str, value: Any, length: int, **limits: float) -> np.ndarray:
    """`[length]`, from one number for all coordinates or one for each."""
    array = numbers(name, value, **limits)
    if array.ndim > 1 or array.size not in (1, length):
        raise InputError(f"{name} must be one number or a list of {length}, got shape {list(array.shape)}")
    return np.broadcast_to(array, length).copy()


def plain(value: Any) -> Any:
    """Python numbers and lists in place of arrays, tensors, tuples and config containers."""
    if value is None or type(value) in (float, int, bool, str) or isinstance(value, Mapping):
        return value
    if hasattr(value, "tolist"):
        return value.tolist()
    return [plain(item) for item in value] if hasattr(value, "__iter__") else value


def record(scope: dict[str, Any]) -> dict[str, Any]:
    """A constructor's arguments, from `locals()` on its first line."""
    return {name: plain(value) for name, value in scope.items() if name not in ("self", "__class__")}
