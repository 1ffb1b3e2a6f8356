"""A `ResNet`'s forward and backward passes written out, for layers so small that overhead dominates.

On a CPU the arithmetic runs in NumPy, on the tensors' own memory, at half of torch's cost for each operation.
On any other device the same lines run in torch.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from jumpcontrol.networks.resnet import ResNet

# Steps are taken together up to this many activations of one layer, which then stay in the processor's cache.
_CACHED_NUMBERS = 32_000


class Tape:
    """Keeps the activations of up to S time steps, each in a slot of its own.

    Inputs are `[S,n,c+1,L]`, with a last row of ones that picks up the biases. Hidden layers carry it along.

    Attributes:
        outputs: `[S,n,outputs,L]`.
    """

    def __init__(self, net: ResNet, steps: int, paths: int) -> None:
        self._weights, like = (net.first, net.blocks, net.last), net.first.detach()
        self._math: Any = _library(like)
        agents, width, _ = like.shape
        depth, layer = len(net.blocks) // agents, (agents, width + 1, paths)
        self.outputs = like.new_empty(steps, agents, net.last.shape[1], paths)
        self._outputs = self._array(self.outputs)
        self._hidden = self._array(like.new_ones(depth + 1, steps, *layer))
        self._gates = self._array(like.new_zeros(depth, steps, *layer))
        self.look_up_weights()

    def look_up_weights(self) -> None:
        """The tape follows changes in place by itself, but not weights that have moved."""
        self._first, blocks, self._last = (self._array(weight.detach()) for weight in self._weights)
        self._blocks = list(blocks.reshape(len(self._gates), -1, *blocks.shape[1:]))

    @np.errstate(all="ignore")
    def forward(self, inputs: Tensor, first_slot: int = 0) -> None:
        """Fill `len(inputs)` slots of `outputs`, and keep their activations."""
        math, array = self._math, self._array(inputs)
        for chunk in self._chunks(array):
            slots = slice(first_slot + chunk.start, first_slot + chunk.stop)
            hidden = self._hidden[0, slots]
            math.matmul(self._first, array[chunk], out=hidden[:, :, :-1])
            for i, block in enumerate(self._blocks):
                gate = self._gates[i, slots]
                math.matmul(block, hidden, out=gate[:, :, :-1])
                hidden = math.add(hidden, math.tanh(gate, out=gate), out=self._hidden[i + 1, slots])
            math.matmul(self._last, hidden, out=self._outputs[slots])

    @np.errstate(all="ignore")
    def evaluate(self, inputs: Tensor) -> Tensor:
        """The outputs for any number of steps and paths. The slots stay as they are."""
        outputs = inputs.new_empty(len(inputs), *self.outputs.shape[1:3], inputs.shape[3])
        math, array, out = self._math, self._array(inputs), self._array(outputs)
        for chunk in self._chunks(array):
            hidden = self._first @ array[chunk]
            for block in self._blocks:
                gate = block[..., :-1] @ hidden
                gate += block[..., -1:]
                hidden += math.tanh(gate, out=gate)
            out[chunk] = self._last[..., :-1] @ hidden + self._last[..., -1:]
        return outputs

    @np.errstate(all="ignore")
    def derivative(self, directions: Tensor) -> Tensor:
        """The first slots' outputs, differentiated along `directions [S,n,c,L]` of their inputs."""
        slopes = torch.empty_like(self.outputs[: len(directions)])
        array, out = self._array(directions), self._array(slopes)
        for slots in self._chunks(array):
            tangent = self._first[..., :-1] @ array[slots]
            for block, gates in zip(self._blocks, self._gates[:, slots, :, :-1], strict=True):
                tangent += (1 - gates * gates) * (block[..., :-1] @ tangent)
            out[slots] = self._last[..., :-1] @ tangent
        return slopes

    @np.errstate(all="ignore")
    def backward(self, inputs: Tensor, cotangent: Tensor) -> None:
        """Add the gradient of Σ cotangent·outputs over the first `len(inputs)` slots to each `grad`."""
        for weight in self._weights:
            if weight.grad is None:
                weight.grad = torch.zeros_like(weight)
        first, blocks, last = (self._array(weight.grad) for weight in self._weights)
        blocks = blocks.reshape(len(self._gates), -1, *blocks.shape[1:])
        array, seeds = self._array(inputs), self._array(cotangent.contiguous())
        for slots in self._chunks(array):
            seed = seeds[slots]
            last += (seed @ self._hidden[-1, slots].mT).sum(0)
            flowing = self._last.mT * seed if seed.shape[2] == 1 else self._last.mT @ seed
            for i in reversed(range(len(blocks))):
                # (tanh² − 1)·flowing is minus the gradient at the block's linear map.
                slope = self._gates[i, slots] * self._gates[i, slots]
                slope -= 1
                slope *= flowing
                blocks[i] -= (slope[:, :, :-1] @ self._hidden[i, slots].mT).sum(0)
                flowing -= self._blocks[i].mT @ slope[:, :, :-1]
            first += (flowing[:, :, :-1] @ array[slots].mT).sum(0)

    def _chunks(self, inputs: Any) -> list[slice]:
        steps, agents, _, paths = inputs.shape
        size = max(_CACHED_NUMBERS // (agents * self._first.shape[1] * paths), 1) if self._math is np else steps
        return [slice(start, min(start + size, steps)) for start in range(0, steps, size)]

    def _array(self, tensor: Any) -> Any:
        return tensor.numpy() if self._math is np else tensor


def rows(by_step: Tensor) -> Tensor:
    """From a tape's layout to a network's: `[S,n,k,L] -> [n,S·L,k]`."""
    return by_step.permute(1, 0, 3, 2).flatten(1, 2)


def columns(by_row: Tensor, steps: int) -> Tensor:
    """The inverse of `rows`."""
    return by_row.unflatten(1, (steps, -1)).permute(1, 0, 3, 2)


def _library(like: Tensor) -> Any:
    return np if like.is_cpu else torch
