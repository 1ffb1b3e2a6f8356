"""Calling one of the user's methods, and checking the type, shape and purity of what it does."""

from dataclasses import dataclass

import torch
from torch import Tensor

from jumpcontrol.errors import InputError
from jumpcontrol.model.checks.probes import Probes, brief
from jumpcontrol.model.problem import Game, overrides
from jumpcontrol.model.system import System


@dataclass(frozen=True)
class UserMethod:
    """A method, the letters of its arguments, and the shapes that it may return after the batch axis.

    A string in a shape stands for any size.
    """

    system: System
    name: str
    arguments: str
    shapes: tuple[tuple[int | str, ...], ...]

    def __str__(self) -> str:
        return f"{type(self.system.problem).__name__}.{self.name}({', '.join(self.arguments)})"

    def run(self, inputs: dict[str, Tensor]) -> Tensor:
        """Whatever the method returns or raises, as the solver would call it."""
        return self._real(*(inputs[letter] for letter in self.arguments))

    def inputs(self, probes: Probes) -> dict[str, Tensor]:
        return {letter: getattr(probes, letter).clone() for letter in self.arguments}

    def __call__(self, probes: Probes) -> Tensor:
        """The result `[B, numbers]`, once its type and shape are right and the inputs are as they were."""
        inputs = self.inputs(probes)
        try:
            result = self.run(inputs)
        except InputError:
            raise
        except Exception as error:
            shapes = ", ".join(f"{letter} {list(value.shape)}" for letter, value in inputs.items())
            raise InputError(f"{self} must work on {shapes}, but raised {one_line(error)}") from error
        for letter, value in inputs.items():
            if not torch.equal(value, getattr(probes, letter)):
                raise InputError(
                    f"{self} changed {letter} in place, expected it untouched: "
                    f"work on {letter}.clone(), or write {letter} = {letter} + ... for {letter} += ..."
                )
        self._check_shape(result, len(probes))
        return result.reshape(len(probes), -1)

    def _real(self, *inputs: Tensor) -> Tensor:
        result = self.system.methods[self.name](*inputs)
        if isinstance(result, Tensor) and result.is_complex():
            raise InputError(f"{self} returned a {result.dtype} tensor, expected real numbers: take .real")
        return result

    def _check_shape(self, result: object, batch: int) -> None:
        expected = " or ".join(_shape(("B", *shape)) for shape in self.shapes)
        if not isinstance(result, Tensor):
            got = "None" if result is None else f"a {type(result).__name__}"
            fix = "add the return statement" if result is None else "build it from the arguments with torch"
            raise InputError(f"{self} returned {got}, expected a torch.Tensor of shape {expected}: {fix}")
        if any(_fits(result.shape, (batch, *shape)) for shape in self.shapes):
            return
        # The solver reshapes these, so a bare squeeze() does no harm.
        if batch == 1 and self.name in ("reward", "terminal_reward", "jump_intensity"):
            return
        sizes = " or ".join(_shape((batch, *shape)) for shape in self.shapes)
        raise InputError(
            f"{self} returned shape {list(result.shape)}, expected {expected}, here {sizes}: "
            f"{self._shape_advice(tuple(result.shape), batch)}"
        )

    def _shape_advice(self, shape: tuple[int, ...], batch: int) -> str:
        if batch == 1:
            return "a batch may have one row, so give squeeze() a dimension"
        if shape.count(batch) > 1:
            return "[B] was broadcast against [B, 1]; x[:, 0] is [B], while t and x[:, :1] are [B, 1]"
        if not shape or shape[0] != batch:
            return "return one row for each row of x; expand a constant, and sum over dim=-1 only"
        if self.name == "jump_intensity":
            return "return one factor, or one for each jump source"
        if self.shapes[0] == ():
            return "drop the last axis with .squeeze(-1) or .sum(-1)"
        if self.name == "observe":
            return "give each agent a vector, for instance with torch.stack([...], dim=-1)"
        if "reward" in self.name:
            return "return one column for each agent"
        if self.name == "diffusion" and self.system.state_dim > 1:
            return "return one column for each state coordinate, or [B, d, 1] for one noise that they share"
        return "return one column for each state coordinate; [:, None] turns [B] into [B, 1]"


def user_methods(system: System) -> list[UserMethod]:
    """The methods that the solver will call."""
    problem, d = system.problem, system.state_dim
    per_agent = (system.agents,) if isinstance(problem, Game) else ()
    methods = [
        UserMethod(system, "drift", "txu", ((d,),)),
        UserMethod(system, "diffusion", "txu", ((d,), (d, "w"))),
        UserMethod(system, "reward", "txu", (per_agent,)),
    ]
    if system.horizon is not None and overrides(problem, "terminal_reward"):
        methods.append(UserMethod(system, "terminal_reward", "x", (per_agent,)))
    if system.jumps is not None:
        methods.append(UserMethod(system, "jump", "txuz", ((d,),)))
        if system.has_intensity:
            methods.append(UserMethod(system, "jump_intensity", "txu", ((), (len(system.jumps.rates),))))
        if system.has_compensator:
            methods.append(UserMethod(system, "compensator", "txu", ((d,),)))
    if system.has_observation:
        methods.append(UserMethod(system, "observe", "x", ((system.agents, "o"),)))
    return methods


def check_rows(method: UserMethod, probes: Probes, result: Tensor, fewer: int) -> None:
    """Each row of the result must be a fixed function of that row of the arguments."""
    if (found := difference(method(probes), result, 1e-9)) is not None:
        raise InputError(
            f"{method} returned {found.got} and then {found.other} for the same input, expected one value: "
            "keep no state and draw no random numbers; noise belongs in diffusion and jumps"
        )
    for count in (fewer, 1):
        index = torch.arange(count, 0, -1)
        alone = method(probes.rows(index))
        if alone.shape[1] != result.shape[1]:
            raise InputError(
                f"{method} returned {result.shape[1]} numbers a row for {len(probes)} rows but "
                f"{alone.shape[1]} for {count}, expected the same: look for [B] broadcast against [B, 1]"
            )
        if (found := difference(alone, result[index], 1e-5, result)) is not None:
            raise InputError(
                f"{method} returned {found.got} in one batch and {found.other} in another at "
                f"{probes.describe(int(index[found.row]), method.arguments)}, expected rows that do not "
                "depend on each other: index with x[:, i], and give sum, mean and norm dim=-1"
            )


@dataclass(frozen=True)
class Difference:
    row: int
    got: str
    other: str


def difference(other: Tensor, got: Tensor, tolerance: float, size: Tensor | None = None) -> Difference | None:
    """Where two results `[B, numbers]` differ most, if by more than `tolerance` of that column of `size`."""
    if torch.equal(other, got):
        return None
    largest = (got if size is None else size).abs().nan_to_num(0, 0).amax(0)
    allowed = tolerance * largest + 1e-12 * largest.max()
    same = (other == got) | (other.isnan() & got.isnan())
    excess = torch.where(same, 0, ((other - got).abs() / allowed).nan_to_num(torch.inf))
    if float(excess.max()) <= 1:
        return None
    row, column = divmod(int(excess.argmax()), got.shape[1])
    return Difference(row, brief(got[row, column]), brief(other[row, column]))


def one_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def _fits(shape: torch.Size, expected: tuple[int | str, ...]) -> bool:
    return len(shape) == len(expected) and all(
        size > 0 if isinstance(wanted, str) else size == wanted for size, wanted in zip(shape, expected, strict=True)
    )


def _shape(sizes: tuple[int | str, ...]) -> str:
    return f"[{', '.join(map(str, sizes))}]"
