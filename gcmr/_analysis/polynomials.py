"""Which factors of a formula are polynomials in the same columns, as x and I(x**2) are.

A shift of x's origin mixes such terms as a change of baseline mixes a main effect with its
interactions, so tests must treat them alike.
"""

import ast
from collections import Counter
from collections.abc import Collection, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .._design.terms import Terms
from .._formula import tokens
from .._support.types import Array
from .variables import Variables

_LINEAR = ("I", "center", "scale", "standardize")
_SUMMARIES = ("mean", "median", "min", "max", "std")
_HIGHEST = 12  # power that is looked at

Powers = Counter[str]  # of each column in a polynomial's leading term


def _raised(base: Powers | None, exponent: ast.AST) -> Powers | None:
    power: Any = exponent.value if isinstance(exponent, ast.Constant) else None
    if base is None or power not in range(1, _HIGHEST + 1):
        return None
    return Counter({name: count * int(power) for name, count in base.items()})


def _of_call(node: ast.Call, columns: Collection[str]) -> Powers | None:
    name = getattr(node.func, "attr", getattr(node.func, "id", None))
    if name in _SUMMARIES:
        return Counter()
    if name == "Q" and isinstance(node.args[0], ast.Constant):
        return Counter([str(node.args[0].value)])
    operands = list(node.args)
    if isinstance(node.func, ast.Attribute) and name == "pow":
        operands.insert(0, node.func.value)
    base = _powers(operands[0], columns) if operands else None
    if name in ("power", "pow") and len(operands) == 2:
        return _raised(base, operands[1])
    return base if name in _LINEAR else _raised(base, ast.Constant(2)) if name == "square" else None


def _powers(node: ast.AST, columns: Collection[str]) -> Powers | None:
    """None unless it is a polynomial with one leading term."""
    if isinstance(node, ast.Name):
        return Counter({tokens.from_stand_in(node.id)}.intersection(columns))
    if isinstance(node, ast.Call):
        return _of_call(node, columns)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        return _powers(node.operand, columns)
    if not isinstance(node, ast.BinOp):
        return Counter() if isinstance(node, ast.Constant) else None
    left, right = _powers(node.left, columns), _powers(node.right, columns)
    if isinstance(node.op, ast.Pow):
        return _raised(left, node.right)
    if left is None or right is None:
        return None
    if isinstance(node.op, ast.Add | ast.Sub) and (left | right) in (left, right):
        return left | right
    is_product = isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and not right)
    return left + right if is_product else None


def related_polynomials(variables: Variables, terms: Terms) -> dict[str, Powers]:
    """The factors that are polynomials, and share a column of numbers with another."""
    found = {}
    for text in dict.fromkeys(text for term in terms.side.terms for text in term):
        expression = variables.expressions.get(text)
        if not expression or text in terms.categories or text in terms.sample_bound:
            continue
        names = expression.columns
        if any(variables.table[name].dtype.kind not in "if" for name in names):
            continue
        tree = tokens.as_python(
            tokens.tokenize(tokens.stand_in(text) if text in names else text), names
        )
        if powers := _powers(tree.body, names):
            found[text] = powers
    uses = Counter(name for powers in found.values() for name in powers)
    return {text: own for text, own in found.items() if any(uses[name] > 1 for name in own)}


def taylor_series(
    variables: Variables, terms: Terms, factors: Mapping[str, Powers]
) -> tuple[list[str], Array]:
    """Of a product of polynomials about the means: its columns, and coefficients by power."""
    degrees = sum(factors.values(), Counter())
    steps = {name: variables.table[name].std() for name in degrees}
    nodes = [np.arange(degree + 1) - degree / 2 for degree in degrees.values()]
    grid = np.meshgrid(*nodes, indexing="ij")
    table = variables.typical_row().iloc[np.zeros(grid[0].size, int)].reset_index(drop=True)
    for name, offsets in zip(degrees, grid, strict=True):
        table[name] = table[name] + steps[name] * offsets.ravel()
    names, rows = variables.schema.scope.names(), pd.RangeIndex(len(table))
    values = (
        terms.evaluate(variables.expressions[text], table, names, np.arange, rows).values.to_numpy()
        for text in factors
    )
    series = np.reshape(prod(values), grid[0].shape)
    for axis, (own, step) in enumerate(zip(nodes, steps.values(), strict=True)):
        solve = (
            np.linalg.inv(np.vander(own, increasing=True)) / step ** np.arange(len(own))[:, None]
        )
        series = np.moveaxis(np.tensordot(solve, series, (1, axis)), 0, axis)
    return list(degrees), series
