"""One Python expression of a formula, evaluated on a table.

formulaic evaluates and encodes in one call. We evaluate here, so that missing terms can be dropped
before they are encoded, `lag` can follow the groups, and what a term learns can be kept.
"""

import ast
import builtins
import datetime
import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._formula import tokens
from .._support import limits
from .._support.types import Array
from .._tables import columns, frames
from . import smooths

_COMPARISONS = {
    ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"
}  # fmt: skip
_COMPARING_METHODS = {*_COMPARISONS.values(), "isin", "between"}
_SCALARS = (int, float, str, np.generic, datetime.date, datetime.timedelta, pd.Period)
_LONGEST_STATISTIC = 24  # values, as of a list of quantiles
_BASES = ("bs(", "cr(", "cs(", "cc(", "poly(")
# Functions whose arguments after the first are settings, such as knots, levels and breaks.
TAKE_SETTINGS = (
    *("C", "Treatment", "Sum", "Poly", "s", "bs", "cr", "cs", "cc", "te", "poly"),
    *("center", "scale", "standardize", "cut", "qcut", "digitize", "quantile", "percentile"),
)


def take(value: Any, rows: Array) -> Any:
    """Those rows of whatever a term gives, and missing values where ``rows`` is -1."""
    from formulaic.materializers.types import FactorValues

    if isinstance(value, FactorValues):
        return FactorValues(take(value.__wrapped__, rows), metadata=value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {
            key: take(part, rows) for key, part in value.items() if not str(key).startswith("__")
        }
    if isinstance(value, pd.Series | pd.DataFrame):
        value = frames.renumbered(value)
        is_whole = len(rows) == len(value) and np.array_equal(rows, np.arange(len(rows)))
        return value if is_whole else value.reindex(rows).reset_index(drop=True)
    if not isinstance(value, pd.api.extensions.ExtensionArray):
        value = np.asarray(value, object if np.asarray(value).dtype.kind in "US" else None)
    return pd.api.extensions.take(value, rows, allow_fill=True)


def places_among(chosen: Array) -> Array:
    """The ``rows`` with which `take` puts the values of the chosen rows back among all."""
    return np.arange(len(chosen)) if chosen.all() else np.where(chosen, np.cumsum(chosen) - 1, -1)


def _is_short_list(value: Any, limit: int) -> bool:
    is_vector = isinstance(value, np.ndarray | pd.Series) and value.ndim == 1
    return is_vector and value.dtype.kind == "f" and len(value) < limit


def _by_patsy(kind: type, /, *arguments: Any, _state: dict[str, Any], **keywords: Any) -> Any:
    """A transform written for patsy, whose attributes are its state."""
    transform = kind()
    if not _state:
        transform.memorize_chunk(*arguments, **keywords)
        transform.memorize_finish()
        _state.update(vars(transform))
    vars(transform).update(_state)
    return transform.transform(*arguments, **keywords)


@dataclass
class Evaluation:
    """What one evaluation reads and learns. Its methods are called from the compiled code."""

    table: pd.DataFrame
    names: Mapping[str, Any]
    earlier: Callable[[int], Array]  # from a lag to each row's earlier row, or -1
    states: dict[str, Any]  # of transforms such as scale and bs, by their call
    statistics: dict[str, Any] = field(default_factory=dict)  # such as x.mean(), by their text
    learns: bool = False
    unknown_is: bool = False  # the outcome given to a comparison with a missing value
    met_unknown: bool = False

    def lag(self, values: Any, offset: int = 1, k: int | None = None) -> Any:
        offset = offset if k is None else k
        if not isinstance(offset, int | np.integer) or np.shape(values)[:1] != (len(self.table),):
            raise ValueError("lag takes a column and a whole number of steps.")
        if getattr(values, "dtype", None) == np.dtype(bool):
            values = pd.Series(values, dtype="boolean")
        return take(values, self.earlier(offset))

    def smooth(self, text: str, /, *arguments: Any, **keywords: Any) -> Any:
        return smooths.evaluate(self.states.setdefault(text, {}), *arguments, **keywords)

    def call(self, text: str, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        """A transform with a state learns it from the rows that have a value."""
        if hasattr(function, "__patsy_stateful_transform__"):
            function = partial(_by_patsy, function.__patsy_stateful_transform__)
        elif not getattr(function, "__is_stateful_transform__", False):
            return function(*arguments, **keywords)
        for size in *arguments[1:], *map(keywords.get, ("df", "degree")):
            if isinstance(size, int | np.integer) and self.learns and text.startswith(_BASES):
                limits.require(
                    f"The size of {text}", int(size), limits.KNOTS, "Use s(x), or fewer columns"
                )
        keywords["_state"] = self.states.setdefault(text, {})
        values = arguments[0]
        if isinstance(values, pd.Series | np.ndarray) and values.shape == (len(self.table),):
            values = columns.uncategorised(pd.Series(values))
            is_present = np.isfinite(values).to_numpy() if values.dtype.kind == "f" else None
            if is_present is not None and not is_present.all():
                found = function(
                    take(values, np.flatnonzero(is_present)), *arguments[1:], **keywords
                )
                return take(found, places_among(is_present))
        return function(values, *arguments[1:], **keywords)

    def remember(self, text: str, compute: Callable[[], Any]) -> Any:
        """A summary of the columns keeps the value that it had in the fit."""
        if text in self.statistics:
            return self.statistics[text]
        value = compute()
        if self.learns and isinstance(value, _SCALARS):
            self.statistics[text] = value
        elif self.learns and _is_short_list(value, min(len(self.table), _LONGEST_STATISTIC)):
            self.statistics[text] = np.array(value)
        return value

    def compare(self, name: str, left: Any, right: Any) -> Any:
        return self.settle(getattr(operator, name)(left, right), left, right)

    def compare_by_method(self, name: str, left: Any, /, *others: Any, **keywords: Any) -> Any:
        return self.settle(getattr(left, name)(*others, **keywords), left)

    def settle(self, outcome: Any, *operands: Any) -> Any:
        shape = (len(self.table),)
        if not isinstance(outcome, pd.Series | np.ndarray) or outcome.shape != shape:
            return outcome
        by_row = [each for each in operands if getattr(each, "shape", None) == shape]
        unknown = np.any([pd.isna(each) for each in by_row], axis=0)
        if not unknown.any():
            return outcome
        self.met_unknown = True
        settled = np.where(
            unknown, self.unknown_is, pd.Series(outcome).to_numpy(bool, na_value=False)
        )
        return pd.Series(settled) if isinstance(outcome, pd.Series) else settled


def _hook(name: str, *arguments: Any, keywords: Any = ()) -> ast.Call:
    method = ast.Attribute(ast.Name("_evaluation_", ast.Load()), name, ast.Load())
    nodes = [each if isinstance(each, ast.AST) else ast.Constant(each) for each in arguments]
    return ast.Call(method, nodes, list(keywords))  # type: ignore[arg-type]


class _Rewriter(ast.NodeTransformer):
    """Routes columns, calls and comparisons through an `Evaluation`, and notes the names used."""

    def __init__(self, tree: ast.AST, available: Collection[str]) -> None:
        self.available = available
        self.columns: list[str] = []
        self.compared: list[str] = []
        self.values: list[str] = []
        self.functions: list[str] = []
        self.settings: list[str] = []  # the values, at each use as an argument of `TAKE_SETTINGS`
        self.calls: set[str] = set()
        self.lags: list[str] = []  # the outermost calls of lag
        self.unlagged: list[str] = []  # the columns that are read outside those
        self._lag_depth = 0
        nodes = list(ast.walk(tree))
        self.bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        names = (node for node in nodes if isinstance(node, ast.Name))
        self.bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}

    def _column(self, name: str) -> ast.AST:
        self.columns.append(name)
        self.unlagged += [name] * (not self._lag_depth)
        return ast.Subscript(ast.Name("_table_", ast.Load()), ast.Constant(name), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.AST:
        name = tokens.from_stand_in(node.id)
        if node.id in self.bound:
            return node
        if name in self.available:
            return self._column(name)
        self.values.append(name)
        return ast.Name(name, ast.Load())

    def _remembered(self, node: ast.AST, rewrite: Callable[[Any, str], ast.AST]) -> ast.AST:
        text, n_before = tokens.without_stand_ins(ast.unparse(node)), len(self.columns)
        is_local = any(getattr(inner, "id", None) in self.bound for inner in ast.walk(node))
        rewritten = rewrite(node, text)
        if is_local or len(self.columns) == n_before:
            return rewritten
        no_arguments = ast.arguments([], [], None, [], [], None, [])
        return _hook("remember", text, ast.Lambda(no_arguments, rewritten))  # type: ignore[arg-type]

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self._remembered(node, lambda node, text: self.generic_visit(node))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_quoted = getattr(node.func, "id", None) == "Q" and len(node.args) == 1
        if is_quoted and isinstance(node.args[0], ast.Constant):
            return self.visit_Name(ast.Name(tokens.stand_in(str(node.args[0].value))))
        return self._remembered(node, self._call)

    def _call(self, node: ast.Call, text: str) -> ast.AST:
        function = node.func
        self.calls.add(text)
        if getattr(function, "attr", getattr(function, "id", None)) in TAKE_SETTINGS:
            later = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
            self.settings += [each.id for each in later if isinstance(each, ast.Name)]
        is_lag = getattr(function, "id", None) == "lag"
        self.lags += [text] * (is_lag and not self._lag_depth)
        self._lag_depth += is_lag
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        self._lag_depth -= is_lag
        if isinstance(function, ast.Attribute) and function.attr in _COMPARING_METHODS:
            owner = self.visit(function.value)
            return _hook("compare_by_method", function.attr, owner, *arguments, keywords=keywords)
        if isinstance(function, ast.Name):  # never a column, though one may be named C
            self.functions += [function.id] * (function.id not in self.bound)
        else:
            function = self.visit(function)
        return _hook("call", text, function, *arguments, keywords=keywords)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        operands = node.left, *node.comparators
        names = [tokens.from_stand_in(each.id) for each in operands if isinstance(each, ast.Name)]
        self.compared += [name for name in names if name in self.available]
        if len(node.ops) > 1 or type(node.ops[0]) not in _COMPARISONS:
            return self.generic_visit(node)
        return _hook("compare", _COMPARISONS[type(node.ops[0])], *map(self.visit, operands))


class Expression:
    """``available`` names the columns. Any other name is the caller's, or built in."""

    def __init__(self, text: str, available: Collection[str]) -> None:
        self.text = text
        written = tokens.tokenize(tokens.stand_in(text) if text in available else text)
        tree = tokens.as_python(written, available)
        self.outer_function = getattr(getattr(tree.body, "func", None), "id", None)
        rewriter = _Rewriter(tree, available)
        self.code = compile(ast.fix_missing_locations(rewriter.visit(tree)), "<formula>", "eval")
        self.columns = list(dict.fromkeys(rewriter.columns))
        self.compared = rewriter.compared
        self.values = list(dict.fromkeys(rewriter.values))
        self.functions = list(dict.fromkeys(rewriter.functions))
        self.settings = [
            name
            for name in self.values
            if rewriter.settings.count(name) == rewriter.values.count(name)
        ]
        self.calls = rewriter.calls
        self.lags = list(dict.fromkeys(rewriter.lags))
        self.unlagged = list(dict.fromkeys(rewriter.unlagged))
        self.is_column = isinstance(tree.body, ast.Subscript) and len(self.columns) == 1

    def __call__(self, evaluation: Evaluation) -> Any:
        table = evaluation.table
        names = {"__builtins__": builtins, "lag": evaluation.lag, "Q": partial(_quoted, table)}
        names["s"] = partial(evaluation.smooth, self.text)
        return eval(
            self.code, {**names, **evaluation.names, "_table_": table, "_evaluation_": evaluation}
        )


def _quoted(table: pd.DataFrame, name: Any) -> pd.Series:
    if str(name) not in table:
        raise ValueError(f'Q needs the name itself, in quotes: write Q("{name}").')
    return table[str(name)]
