"""Limits on the memory that a file can ask for, checked before it is allocated."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FACTORIES = frozenset([torch.empty, torch.zeros, torch.ones, torch.full, torch.rand, torch.randn])
_RANGES = frozenset([torch.arange, torch.eye, torch.linspace])


class TooLargeError(Exception):
    """A file describes far more numbers than it holds."""


def leaves(value: Any) -> Iterator[Any]:
    """All that nested lists, tuples and dictionaries hold."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


def stored_numbers(value: Any) -> int:
    """How many numbers its tensors hold. An expanded one claims more than that, and is refused."""
    tensors = [leaf for leaf in leaves(value) if isinstance(leaf, Tensor)]
    stored = {t.untyped_storage().data_ptr(): t.untyped_storage().nbytes() // t.element_size() for t in tensors}
    if sum(tensor.numel() for tensor in tensors) > 8 * sum(stored.values()) + 2**16:
        raise TooLargeError("its tensors are larger than their data")
    return sum(stored.values())


class Allowance(TorchFunctionMode):
    """Within it, torch's constructors make at most this many numbers in all."""

    def __init__(self, numbers: int) -> None:
        super().__init__()
        self.left = numbers

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            shape = kwargs.get("size", args[:1] if func is torch.full else args)
            # A module costs about as much memory as this many numbers, however small its weights are.
            self.spend(math.prod(leaves(shape)) + 500)
        elif func in _RANGES:
            largest = max([1, *(abs(item) for item in args if isinstance(item, int))])
            self.spend(largest**2 if func is torch.eye else largest)
        return func(*args, **kwargs)

    def spend(self, numbers: int) -> None:
        self.left -= numbers
        if self.left < 0:
            raise TooLargeError("it describes far more numbers than it holds")


def result_size(operation: Any, args: list[Any], kwargs: dict[str, Any], enough: int) -> int:
    """How many numbers an ATen operation would return, or a cheap bound on that if the bound is below `enough`."""
    items = list(leaves([args, kwargs]))
    tensors = [item for item in items if isinstance(item, Tensor)]
    if torch.Tag.pointwise in operation.tags:
        shapes = [(1,) * (max(t.ndim for t in tensors) - t.ndim) + tuple(t.shape) for t in tensors]
        return math.prod(map(max, zip(*shapes, strict=True)))
    sizes = [max(t.numel(), *t.shape, 1) for t in tensors] + [abs(i) + 1 for i in items if type(i) is int]
    if (bound := math.prod(sizes) * max(sizes, default=1)) < enough and not any(type(i) is float for i in items):
        return bound

    def empty(item: Any) -> Any:
        return (
            list(map(empty, item)) if isinstance(item, list) else item.to("meta") if isinstance(item, Tensor) else item
        )

    takes_device = any(argument.name == "device" for argument in operation._schema.arguments)
    try:
        result = operation(*empty(args), **kwargs | ({"device": "meta"} if takes_device else {}))
    except (RuntimeError, NotImplementedError, ValueError, IndexError):
        # Its size depends on values, as with a mask, and so cannot exceed that of the arguments.
        return sum(tensor.numel() for tensor in tensors)
    return sum(item.numel() for item in leaves(result) if isinstance(item, Tensor))
