"""Numbers and lists as people type them: `1e6`, `8/3`, `2^-9`, `-2.4,-3.7`, `1 0; 0 1`."""

import ast
import math
import operator
import re
from argparse import ArgumentTypeError
from typing import Any

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def tidy(text: str) -> str:
    return text.strip().replace("−", "-").replace("–", "-").replace("^", "**")


def _evaluate(node: ast.AST) -> Any:
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        return float(node.value)  # type: ignore[arg-type]
    if isinstance(node, ast.Name):
        return {"inf": math.inf, "nan": math.nan, "pi": math.pi}[node.id.lower()]
    if isinstance(node, ast.List | ast.Tuple):
        return list(map(_evaluate, node.elts))
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_evaluate(node.operand))
    if isinstance(node, ast.BinOp):
        return _OPERATORS[type(node.op)](*(float(_evaluate(n)) for n in (node.left, node.right)))
    raise ValueError


def array(text: str) -> Any:
    """A number, a list, or a list of rows."""
    # A space separates numbers, except around an operator: "1 -2" is two, and "1 - 2" is one.
    source = re.sub(r"(?<=[\w.\])])\s+(?=[-+]?[\w.\[(])", ",", tidy(text))
    if ";" in source:
        source = ",".join(f"[{row}]" for row in source.strip("[]").split(";")) + ","
    try:
        return _evaluate(ast.parse(source, mode="eval").body)
    except (SyntaxError, ValueError, KeyError, TypeError, ArithmeticError):
        raise ArgumentTypeError(f"cannot read {text!r} as numbers") from None


def number(text: str) -> float:
    value = array(text)
    if isinstance(value, list):
        raise ArgumentTypeError(f"expected one number, with a point for decimals, got {text!r}")
    return value


def numbers(text: str) -> list[Any]:
    value = array(text)
    return value if isinstance(value, list) else [value]


def count(text: str) -> float:
    """A number that may have commas between its thousands, as in `100,000`."""
    return number(text.replace(",", "") if re.fullmatch(r"\d{1,3}(,\d{3})+", text) else text)


def auto_or_number(text: str) -> float | str:
    return "auto" if text.strip().lower() == "auto" else number(text)


def names(text: str) -> list[str]:
    return text.replace(",", " ").split()


def setting(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError(f"expected NAME=VALUE, got {text!r}")
    return name.strip(), array(value)


def sizes(text: str) -> list[int]:
    return [int(size) for size in numbers(text)]
