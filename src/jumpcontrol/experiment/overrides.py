"""Command-line overrides, put in a form that Hydra accepts."""

from collections.abc import Sequence
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from jumpcontrol.errors import InputError

_GROUPS = ("problem", "method", "model", "optimizer", "logger", "trainer")
# Paths and labels hold characters that Hydra's grammar wants quoted.
_TEXT_KEYS = ("problem_file", "resume", "name", "logger.group", "hydra.run.dir", "hydra.sweep.dir")


def conf_folder() -> Path:
    """A wheel has conf/ inside the package, a checkout beside src/."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def choices(group: str) -> list[str]:
    return sorted(path.stem for path in (conf_folder() / group).glob("*.yaml"))


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+").strip()


def is_for_hydra(override: str) -> bool:
    return key_of(override).startswith(("hydra.", "hydra/"))


def value_of(overrides: Sequence[str], key: str) -> str | None:
    """The text of the last value given for `key`."""
    given = [_parse(override) for override in overrides if key_of(override) == key]
    if not given:
        return None
    if given[-1].is_sweep_override():
        raise InputError(f"{key} takes one value, got {given[-1].input_line}")
    value = given[-1].value()
    return None if value is None else str(value)


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def normalise(arguments: Sequence[str], sweep: bool = False) -> list[str]:
    """Make `key=`, `+key=` and `++key=` mean the same. Unknown keys are caught later, against the schema."""
    return [_normalise(argument, sweep) for argument in arguments]


def _normalise(argument: str, sweep: bool) -> str:
    if not isinstance(argument, str) or "=" not in argument or argument.startswith("~"):
        raise InputError(f"cannot read {argument!r}: write key=value, such as problem=merton or gamma=0.05")
    key, value = key_of(argument), argument.partition("=")[2]
    if key in _TEXT_KEYS and _needs_quotes(value, sweep):
        value = ",".join(map(quoted, value.split(",") if sweep and key == "problem_file" else [value]))
    override = _parse(f"{key}={value}")
    if override.is_sweep_override() and not sweep:
        raise InputError(f"{argument} has several values: add -m to sweep over them (a decimal takes a point)")
    if key in _GROUPS:
        for choice in override.sweep_string_iterator() if override.is_discrete_sweep() else [override.value()]:
            if str(choice) not in choices(key):
                raise InputError(f"unknown {key} {str(choice)!r}: choose from {', '.join(choices(key))}")
    if key in _GROUPS or key.startswith("hydra/"):
        return f"{key}={value}"
    return f"{argument.partition('=')[0]}={value}" if is_for_hydra(key) else f"++{key}={value}"


def _needs_quotes(value: str, sweep: bool) -> bool:
    try:
        override = _parse(f"key={value}")
    except InputError:
        return True
    if override.is_sweep_override():
        return not sweep
    return not isinstance(override.value(), str | QuotedString | None)


def _parse(override: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        raise InputError(
            f"cannot read {override!r}: write key=value, with lists as [1,2] and special characters in quotes"
        ) from None
