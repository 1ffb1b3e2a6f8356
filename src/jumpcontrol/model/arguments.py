"""Reading the numbers and flags that a user passes to a problem or a jump law."""

import reprlib
from typing import Any

import torch
from torch import Tensor

from jumpcontrol.errors import InputError


def tensor_of(name: str, value: Any) -> Tensor:
    """A copy in double precision."""
    try:
        return torch.as_tensor(value, dtype=torch.float64).detach().clone()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a number or a regular list of numbers, got {shown(value)}") from None


def flag(name: str, value: Any) -> bool:
    if isinstance(value, str):
        raise InputError(f"{name} must be True or False, got the text {shown(value)}")
    return bool(value)


def shown(value: Any) -> str:
    """`repr`, short and on one line."""
    return " ".join(reprlib.repr(value).split())
