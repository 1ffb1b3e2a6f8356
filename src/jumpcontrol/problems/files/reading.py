"""Reading YAML as people save and type it, and refusing what could be misread."""

import codecs
import itertools
import math
import re
from typing import Any

import yaml

from jumpcontrol.errors import InputError

_INTEGER = re.compile(r"[-+]?\d[\d_]*")
_REAL = re.compile(r"[-+]?((\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d+)?|\.?inf)", re.IGNORECASE)
_COMMA_NUMBER = re.compile(r"[-+]?(\d[\d. ']*)?,\d[\d.,]*(e[-+]?\d+)?", re.IGNORECASE)
_WORDS = {
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    **dict.fromkeys(("", "~", "null"), None),
    ".nan": math.nan,
}
# What word processors and web pages put in place of a space.
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None, "\ufeff": None})
# PyYAML refuses tabs between values and at the end of a line, where they are harmless.
_INNER_TABS = re.compile(r"(\S) *\t[ \t]*")
_MINUS_SIGNS = str.maketrans("\u2212\u2013", "--")
_FIXES = {"'\\t'": "indent with spaces in place of tabs", "'`'": "remove the Markdown code fence"}
_UNDECODED = "\ufffd"
_UNTAGGED = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "seq", "map")}


def parse_yaml(data: bytes) -> Any:
    """Plain values. Numbers are read as in YAML 1.2, so `1e-3` is one and `010` is ten."""
    text = _INNER_TABS.sub(r"\1 ", _decode(data).translate(_SPACES))
    try:
        root = yaml.compose(text, yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cause = next((fix for sign, fix in _FIXES.items() if sign in str(error.problem)), error.problem)
        raise InputError(f"line {mark.line + 1 if mark else 1}: not valid YAML: {cause}") from None
    except yaml.YAMLError:
        raise InputError("holds control characters: save it as plain text") from None
    try:
        return None if root is None else _value(root)
    except RecursionError:
        raise InputError("an alias refers to the value that holds it: write the value out") from None


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    # A legacy code page does no harm in comments. In a value it is refused later, with its line.
    return data.decode(encoding, errors="replace")


def _value(node: yaml.Node) -> Any:
    if node.tag not in _UNTAGGED:
        raise _mistake(node, f"the tag {node.tag} is not supported: write a plain value")
    if isinstance(node, yaml.MappingNode):
        return _mapping(node)
    if isinstance(node, yaml.SequenceNode):
        _check_commas(node)
        return [_value(item) for item in node.value]
    assert isinstance(node, yaml.ScalarNode)
    return _scalar(node)


def _mapping(node: yaml.MappingNode) -> dict[str, Any]:
    own: dict[str, Any] = {}
    lines: dict[str, int] = {}
    for (_, value), (key, _) in itertools.pairwise(node.value):
        if _split_number(value, key):
            raise _decimal_comma(value, f"{value.value},{key.value}")
    for key, value in node.value:
        if not isinstance(key, yaml.ScalarNode):
            raise _mistake(key, "a key must be a name")
        if key.value in lines:
            raise _mistake(key, f"the key {key.value!r} is repeated from line {lines[key.value]}: keep one")
        own[key.value], lines[key.value] = _value(value), key.start_mark.line + 1
    merged = own.pop("<<") if isinstance(own.get("<<"), dict) else {}
    return {**merged, **own}


def _scalar(node: yaml.ScalarNode) -> Any:
    text = node.value
    if _UNDECODED in text:
        raise _mistake(node, f"{text!r} is not in UTF-8 or UTF-16: save the file as UTF-8")
    if node.style is not None:
        return text
    number = text.translate(_MINUS_SIGNS)
    if _COMMA_NUMBER.fullmatch(number):
        raise _decimal_comma(node, text)
    if _INTEGER.fullmatch(number):
        return int(number.replace("_", ""))
    if _REAL.fullmatch(number):
        return float(number.lower().replace("_", "").replace(".inf", "inf"))
    return None if text == "None" else _WORDS.get(text.lower(), text)


def _check_commas(node: yaml.SequenceNode) -> None:
    """`[0,1]` is a list of two, but `[0,5, 1]`, `[0,5; 1]` and `[1,05]` were meant otherwise."""
    pairs = list(itertools.pairwise(node.value))
    spaced = any(right.start_mark.index > left.end_mark.index + 1 for left, right in pairs)
    for left, right in pairs:
        if _split_number(left, right) and (spaced or re.match(r"0\d|\d+ *;", right.value)):
            raise _decimal_comma(left, f"{left.value},{right.value}")


def _split_number(left: yaml.Node, right: yaml.Node) -> bool:
    """Whether a comma alone parts a whole number from further digits."""
    return (
        all(isinstance(node, yaml.ScalarNode) and node.style is None for node in (left, right))
        and (right.start_mark.index, right.start_mark.line) == (left.end_mark.index + 1, left.end_mark.line)
        and bool(_INTEGER.fullmatch(left.value) and re.match(r"\d+(?![\d.])", right.value))
    )


def _decimal_comma(node: yaml.Node, text: str) -> InputError:
    return _mistake(
        node,
        f"{text!r} seems to have a decimal comma or a thousands separator: "
        "write numbers as 0.5 or 1000, and lists as [0, 5]",
    )


def _mistake(node: yaml.Node, cause: str) -> InputError:
    return InputError(f"line {node.start_mark.line + 1}: {cause}")
