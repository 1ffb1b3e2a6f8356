"""Recording a function of a batch as the plain data that `replay` runs."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from jumpcontrol.storage.operations import DTYPES, operation
from jumpcontrol.storage.replay import Recording, RecordingError, replay, tensors_of
from jumpcontrol.storage.sizes import leaves

# Sizes that differ between these two batches are taken to be linear in the batch size.
_BATCHES = (7, 11)
_STORAGE_KEYWORDS = ("device", "layout", "memory_format", "pin_memory", "non_blocking")
# What these do depends on strides, or on whether the batch has one row.
_RESHAPES = ("view", "view_copy", "_unsafe_view", "_reshape_alias", "squeeze")
_UNINITIALISED = ("empty", "empty_like", "empty_strided", "new_empty")


def record(function: Callable[..., Tensor], *probes: Tensor) -> Recording:
    """Record `function` on a few rows of `probes [N,·]`, N > 18, and confirm it on all N rows and on one."""
    small, large = _BATCHES
    try:
        with torch.inference_mode(False), torch.no_grad(), warnings.catch_warnings(action="ignore"):
            expected = function(*(probe.clone() for probe in probes))
            for rows in (slice(small), slice(large)):
                # Whatever the function works out on meeting a batch size must not enter a trace.
                function(*(probe[rows].clone() for probe in probes))
            first = _trace(function, [probe[:small].clone() for probe in probes])
            second = _trace(function, [probe[small : small + large].clone() for probe in probes])
            recording = _merge(first, second)
            slack = 1e-12 * float(expected.abs().nan_to_num(0, 0).max())
            for rows in (slice(None), slice(-1, None)):
                got, wanted = replay(recording, *(probe[rows] for probe in probes)), expected[rows]
                if got.shape != wanted.shape or not torch.allclose(got, wanted, 1e-6, slack, equal_nan=True):
                    raise RecordingError("it computes outside torch")
    except RecordingError:
        raise
    except Exception as error:
        raise RecordingError(f"tracing it raised {type(error).__name__}") from error
    return recording


def _trace(function: Callable[..., Tensor], inputs: list[Tensor]) -> Recording:
    with _Tracer(inputs) as tracer:
        # Turns assignments such as `out[:, 0] = ...` into operations that change nothing.
        result = torch.func.functionalize(function)(*inputs)
    return {"result": tracer.encode(result), "constants": tracer.constants, "steps": tracer.steps}


class _Tracer(TorchDispatchMode):
    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.steps: list[dict[str, Any]] = []
        self.constants: list[Tensor] = []
        self.values = list(inputs)
        # Tensors hash by identity.
        self.names = {tensor: {"value": index} for index, tensor in enumerate(inputs)}
        self.varying = set(inputs)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        varies = any(isinstance(leaf, Tensor) and leaf in self.varying for leaf in leaves((args, kwargs)))
        name, outputs = func.__name__, tensors_of(result)
        if func._schema.is_mutable and (varies or args[0] in self.names):
            # Operations such as one_hot change their own scratch tensors, out of functionalize's sight.
            self._require_scratch(args[0])
            name, varies = name.replace("_.", "."), True
        if name.partition(".")[0] in _RESHAPES:
            name, args, kwargs = "reshape.default", (args[0], list(result.shape)), {}
        elif name.partition(".")[0] in _UNINITIALISED:
            name, args, kwargs = "zeros.default", (list(result.shape),), {"dtype": result.dtype}
        if not varies and (operation(name) is None or not outputs):
            return result  # enters the recording as a constant
        if operation(name) is None:
            raise RecordingError(f"it uses the operation {name}, which a file may not name")
        keywords = {key: self.encode(value) for key, value in kwargs.items() if key not in _STORAGE_KEYWORDS}
        step = {"op": name, "args": self.encode(args), "kwargs": keywords}
        self.steps.append(step | {"expect": result} if isinstance(result, int | float) else step)
        for output in outputs:
            self.names[output] = {"value": len(self.values)}
            self.values.append(output)
        self.varying.update(outputs if varies else ())
        return result

    def _require_scratch(self, target: Tensor) -> None:
        memory = target.untyped_storage().data_ptr()
        shared = any(t is not target and t.untyped_storage().data_ptr() == memory for t in self.names)
        if shared or "value" not in self.names.get(target, {}):
            raise RecordingError("it uses an operation that writes to shared memory")

    def encode(self, argument: Any) -> Any:
        if isinstance(argument, Tensor):
            if argument not in self.names:
                self.names[argument] = {"constant": len(self.constants)}
                self.constants.append(argument)
            return self.names[argument]
        if isinstance(argument, list | tuple):
            return [self.encode(item) for item in argument]
        if isinstance(argument, torch.dtype) and str(argument).removeprefix("torch.") in DTYPES:
            return {"dtype": str(argument).removeprefix("torch.")}
        if argument is None or isinstance(argument, int | float | str):
            return argument
        raise RecordingError(f"it passes {argument!r} to an operation")


def _merge(first: Any, second: Any) -> Any:
    """One recording for every batch size from those at two."""
    small, large = _BATCHES
    if isinstance(first, dict) and isinstance(second, dict) and first.keys() == second.keys():
        if all(first.get(key) == second.get(key) for key in ("value", "constant", "expect")):
            return {key: _merge(first[key], second[key]) for key in first}
    elif isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return [_merge(*pair) for pair in zip(first, second, strict=True)]
    elif isinstance(first, Tensor):
        if first.shape == second.shape and torch.allclose(first, second, 0, 0, equal_nan=True):
            return first.detach().clone()
    elif repr(first) == repr(second):
        return first
    elif type(first) is type(second) is int and (second - first) % (large - small) == 0:
        slope = (second - first) // (large - small)
        return {"batch": [slope, first - slope * small]}
    raise RecordingError("its steps depend on the input, as with a Python loop over rows, item() or numpy")
