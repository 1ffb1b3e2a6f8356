"""A second device for a machine without one. Its tensors say they are on `meta`, and hold real numbers.

As on a GPU, an operation fails if it mixes them with CPU tensors, other than scalars and indices.
"""

from contextlib import contextmanager
from unittest.mock import patch

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
_CROSSING = (aten.copy_, aten._to_copy)
_INDEXING = (aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_)


class Placed(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset()}
        placed = cls._make_wrapper_subclass(cls, numbers.shape, dtype=numbers.dtype, device=DEVICE, **layout)
        placed.numbers = numbers
        return placed

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return _run(operation, arguments, keywords or {})

    def __deepcopy__(self, memo):
        copy = Placed(self.numbers.clone())
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy

    def tolist(self):
        return self.numbers.tolist()


def _run(operation, arguments, keywords):
    inputs = tree_leaves((arguments, keywords))
    checked = [arguments[0], *arguments[2:]] if operation.overloadpacket in _INDEXING else inputs
    has_placed = any(isinstance(value, Placed) for value in inputs)
    stray = [value for value in checked if isinstance(value, torch.Tensor) and not isinstance(value, Placed)]
    if has_placed and operation.overloadpacket not in _CROSSING and any(value.ndim for value in stray):
        raise AssertionError(f"{operation} mixes tensors on two devices")
    is_placed = keywords["device"] == DEVICE if keywords.get("device") else has_placed
    if is_placed and keywords.get("generator") is not None:
        raise AssertionError(f"{operation} draws on the device with a CPU generator")
    given = {id(value.numbers if isinstance(value, Placed) else value): value for value in inputs}
    keywords = keywords | {"device": CPU} if keywords.get("device") else keywords
    arguments, keywords = tree_map_only(Placed, lambda value: value.numbers, (arguments, keywords))
    if operation.overloadpacket is aten.copy_:  # torch cannot see that two of these tensors share memory
        arguments = arguments[0], arguments[1].clone()
    result = operation(*arguments, **keywords)
    return tree_map_only(torch.Tensor, lambda new: given.get(id(new), Placed(new) if is_placed else new), result)


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        return _run(operation, arguments, keywords or {})


class _Literals(TorchFunctionMode):
    """Tensors made from Python numbers bypass the dispatcher."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords = keywords or {}
        if function is torch.Tensor.new_tensor:
            like, *arguments = arguments
            function, keywords = torch.tensor, {"dtype": like.dtype, "device": like.device} | keywords
        if function in (torch.tensor, torch.as_tensor) and keywords.get("device") == DEVICE:
            return function(*arguments, **keywords | {"device": CPU}).to(DEVICE)
        if function is torch.Tensor.__setitem__ and isinstance(arguments[2], int | float):
            arguments = *arguments[:2], torch.tensor(arguments[2], dtype=arguments[0].dtype)
        return function(*arguments, **keywords)


@contextmanager
def other_device():
    # In inference mode, operations such as `to` would reach the dispatcher before they are broken down.
    without_inference = patch("torch.inference_mode", torch.no_grad)
    with (
        _Literals(),
        _Operations(),
        without_inference,
        patch("torch.optim.adam._device_dtype_check_for_fused"),
    ):
        yield DEVICE
