"""Arithmetic on tags. The text is parsed into a tree of known operations and never executed."""

import ast
import math
import operator
import unicodedata
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from selfopt.files.schema import suggestion

MAX_LENGTH = 4000
MAX_DEPTH = 200

# Values may be numbers, or arrays of one shape.
Formula = Callable[[Mapping[str, Any]], Any]

_BINARY: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_OF_ONE: dict[str, Callable[[Any], Any]] = {
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
}
_OF_SEVERAL: dict[str, Callable[[Any, Any], Any]] = {"min": np.minimum, "max": np.maximum}
_ALLOWED = "use tags, numbers, + - * / **, brackets, abs, exp, log, sqrt, min and max"


class Expression(NamedTuple):
    names: tuple[str, ...]
    evaluate: Formula


def parse_expression(text: str, known: Collection[str]) -> Expression:
    """Raises ValueError for anything but arithmetic on the `known` names.

    A name that is no identifier goes in quotes, unless it is the whole text.
    """
    if text in known:
        return Expression((text,), operator.itemgetter(text))
    if len(text) > MAX_LENGTH:
        raise ValueError(f"is longer than {MAX_LENGTH} characters; move the sum into a model")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text.replace("\n", " ").strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise ValueError(f"{text[:60]!r} is not arithmetic; {_ALLOWED}") from None
    if "#" in text and not any("#" in name for name in known):
        raise ValueError("a comment cannot stand inside an expression; move it above the key")
    names: dict[str, None] = {}
    # Python's parser respells some letters, such as the micro sign.
    respelt = {unicodedata.normalize("NFKC", name): name for name in known}

    def build(node: ast.expr, depth: int) -> Formula:
        if depth > MAX_DEPTH:
            raise ValueError(f"has more than {MAX_DEPTH} levels or terms; move it into a model")
        if (name := _name_of(node)) is not None:
            name = name if name in known else respelt.get(name, name)
            if name not in known:
                raise ValueError(f"unknown tag {name!r}: {suggestion(name, known)}")
            names[name] = None
            return operator.itemgetter(name)
        match node:
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                if not math.isfinite(number := float(str(value))):
                    raise ValueError("holds a number that is too large")
                return lambda _: number
            case ast.UnaryOp(op=ast.UAdd()):
                return build(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                operand = build(node.operand, depth + 1)
                return lambda values: -operand(values)
            case ast.BinOp() if type(node.op) in _BINARY:
                combine = _BINARY[type(node.op)]
                left, right = build(node.left, depth + 1), build(node.right, depth + 1)
                return lambda values: combine(left(values), right(values))
            case ast.Call(func=ast.Name(id=called), args=[only], keywords=[]) if called in _OF_ONE:
                function, argument = _OF_ONE[called], build(only, depth + 1)
                return lambda values: function(argument(values))
            case ast.Call(func=ast.Name(id=called), args=[_, _, *_], keywords=[]) if (
                called in _OF_SEVERAL
            ):
                pick, parts = _OF_SEVERAL[called], [build(part, depth + 1) for part in node.args]
                return lambda values: reduce(pick, [part(values) for part in parts])
        found = ast.get_source_segment(text.replace("\n", " ").strip(), node) or text
        raise ValueError(f"{found[:60]!r} is not allowed; {_ALLOWED}")

    formula = build(tree.body, 0)
    if not names:
        raise ValueError("names no tag, so no setpoint can change it")
    return Expression(tuple(names), formula)


def _name_of(node: ast.expr) -> str | None:
    """The tag in `FI101`, `FI101.PV` or `'10-FI-101'`."""
    suffix = ""
    while isinstance(node, ast.Attribute):
        suffix = f".{node.attr}{suffix}"
        node = node.value
    if isinstance(node, ast.Name):
        return node.id + suffix
    if isinstance(node, ast.Constant) and isinstance(node.value, str) and not suffix:
        return node.value
    return None
