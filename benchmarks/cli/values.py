"""Values on the command line, as TOML has them or as Python users type them."""

import ast
import re
import tomllib
import warnings
from contextlib import suppress
from datetime import date, time
from typing import Any

from typer import BadParameter

_WORDS = {"true": True, "false": False}
_MOST_BRACKETS = 100


def _literal(node: ast.expr, text: str) -> Any:
    """Inside brackets, a bare word is text."""
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(item, text) for item in node.elts]
    if isinstance(node, ast.Dict) and all(node.keys):
        keys = (str(_literal(key, text)) for key in node.keys if key)
        return {key: _literal(value, text) for key, value in zip(keys, node.values, strict=True)}
    written = ast.get_source_segment(text, node) or ""
    if written == "None":
        return None
    if written.lower() in _WORDS:
        return _WORDS[written.lower()]
    with suppress(ValueError, TypeError):
        if isinstance(value := ast.literal_eval(node), int | float | str):
            return value
    return written


def value_of(text: str) -> Any:
    """Read a number, a truth value or a list as TOML or Python does, and anything else as text."""
    if re.fullmatch(r"[-+]?\d+(,\d+)+", text):
        raise ValueError(
            f"{text} could be one number or several; write [{text}] for several, and one as "
            "1000 or 0.5"
        )
    if sum(text.count(sign) for sign in "[({") > _MOST_BRACKETS:
        raise ValueError(f"the value is too large or too deep; the limit is {_MOST_BRACKETS} lists")
    with suppress(tomllib.TOMLDecodeError):
        value = tomllib.loads(f"value = {text}")["value"]
        if "#" not in text and not isinstance(value, date | time):
            return value
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        node = ast.parse(text, mode="eval").body
        value = _literal(node, text)
        if isinstance(value, list) and text[0] not in "[(":
            return text if any(isinstance(item, str) for item in value) else value
        if isinstance(node, ast.Constant) and ast.get_source_segment(text, node) == text:
            return value
        return text if isinstance(value, str) or "#" in text else value
    # Such as [4x4,8x8], or a list of paths.
    listed = re.fullmatch(r"\[([^][]+)\]", text)
    return [value_of(item.strip()) for item in listed[1].split(",")] if listed else text


def whole_number(text: Any) -> int:
    """Take 10000, 10_000 or 1e4."""
    try:
        value = value_of(str(text))
    except ValueError as error:
        raise BadParameter(str(error)) from None
    if isinstance(value, str) and value.isdecimal():
        value = int(value)
    if type(value) is not int and not (type(value) is float and value.is_integer()):
        raise BadParameter(f"{text!r} is not a whole number")
    return int(value)
