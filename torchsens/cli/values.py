"""Numbers and lists as people type them: `1e6`, `8/3`, `2^-9`, `-2.4,-3.7`, `1 0; 0 1`."""

import ast
import math
import operator
import re
from argparse import ArgumentTypeError
from typing import Any

from torchsens import limits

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


def sweep(text: str) -> dict[str, list[float]]:
    """`rho=20:40:21`, which is 21 values from 20 to 40, or `rho=20,24,28`."""
    name, equals, listed = text.partition("=")
    if not equals or listed.count(":") not in (0, 2):
        raise ArgumentTypeError(f"expected NAME=FIRST:LAST:COUNT or NAME=1,2,5, got {text!r}")
    if ":" not in listed:
        return {name.strip(): numbers(listed)}
    first, last, count = map(number, listed.split(":"))
    if not (count.is_integer() and 2 <= count <= limits.VALUES):
        raise ArgumentTypeError(f"the count must be from 2 to {limits.VALUES:,}, got {text!r}")
    return {name.strip(): [first + (last - first) * n / (count - 1) for n in range(int(count))]}


def sizes(text: str) -> list[int]:
    return [int(size) for size in numbers(text)]
