"""Plain values checked against a dataclass, with one line for whatever is wrong."""

import dataclasses
import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeVar, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from jumpcontrol.errors import InputError

Schema = TypeVar("Schema")

_RULES = ConfigDict(allow_inf_nan=False, coerce_numbers_to_str=True)


def build(schema: type[Schema], values: Any, prefix: str = "") -> Schema:
    """The dataclass, with each value converted to its field's type. `prefix` names the group."""
    hints = get_type_hints(schema, include_extras=True)
    refuse_unknown(values, keys_of(schema), prefix)
    return schema(**{key: convert(prefix + key, value, hints[key]) for key, value in values.items()})


def keys_of(schema: Any, prefix: str = "") -> list[str]:
    return [prefix + field.name for field in dataclasses.fields(schema)]


def refuse_unknown(values: Any, known: Collection[str], prefix: str = "", nested: Iterable[str] = ()) -> None:
    """`nested` holds further full keys that the user may have meant."""
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix[:-1]} is a group of keys, got {values!r}: set {prefix}<key>=<value>")
    for key in values:
        if key not in known:
            meant = {full.rpartition(".")[2]: full for full in [*nested, *(prefix + name for name in known)]}
            close = difflib.get_close_matches(str(key), meant, n=1, cutoff=0.7)
            fix = f"did you mean {meant[close[0]]}?" if close else f"the keys are {', '.join(known)}"
            raise InputError(f"unknown key {prefix}{key}: {fix}")


def convert(key: str, value: Any, hint: Any) -> Any:
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return build(hint, value, f"{key}.")
    try:
        converted = TypeAdapter(hint, config=_RULES).validate_python(value)
    except ValidationError as error:
        needs = [item["msg"].removeprefix("Input should be ").split(", ")[0] for item in error.errors()]
        if error.errors()[0]["type"] == "literal_error":
            needs[0] = error.errors()[0]["ctx"]["expected"]
        raise InputError(f"{key} must be {' or '.join(dict.fromkeys(needs))}, got {value!r}") from None
    if isinstance(value, bool) and not isinstance(converted, bool):
        raise InputError(f"{key} must be a number, got {value!r}")
    return converted
