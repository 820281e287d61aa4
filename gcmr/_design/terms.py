"""One part of a formula, encoded by formulaic in the same way for fitted and for new rows.

Only plain data are kept, so a saved fit needs none of formulaic's classes.
"""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .._formula.expansion import INTERCEPT, Side, is_literal, literal_text
from .._formula.tokens import column_of, tokenize
from .._support import messages
from .._support.types import Array
from .._tables import columns, levels, numerals
from . import factors, smooths, width
from .expression import Evaluation, Expression, take
from .factors import Factor

_LOG_REMEDY = "A log needs positive values. Correct or drop those rows."


def expressions(side: Side, available: Collection[str]) -> dict[str, Expression]:
    return {factor: Expression(factor, available) for factor in side.factors}


def _for_formulaic(factor: Factor, known_levels: list[Any] | None, codes: Array | None) -> Any:
    from formulaic.materializers.types import FactorValues

    values = factor.values
    if known_levels is not None:
        dtype = pd.CategoricalDtype(levels.as_index(known_levels))
        values = pd.Series(pd.Categorical.from_codes(codes, dtype=dtype))
    elif values.ndim == 2:
        values = {name: column.to_numpy() for name, column in values.items()}
    else:
        values = values.to_numpy(float, na_value=np.nan)
    return FactorValues(values, metadata=factor.metadata) if factor.metadata else values


def _products(
    side: Side, found: Mapping[str, Factor], n_rows: int
) -> tuple[Array, dict[str, list[str]]] | None:
    """If every factor is one column of numbers, and so each term is, formulaic is not needed."""
    terms = [
        [text for text in term if not (is_literal(text) and literal_text(text) == "1")]
        for term in side.terms
    ]
    for text in {text for term in terms for text in term}:
        factor = found.get(text)
        if not factor or factor.metadata or factor.values.ndim > 1 or ":" in text:
            return None
    design, by_term = np.ones((len(terms), n_rows)), {}
    for column, term in zip(design, sorted(terms, key=len), strict=True):
        by_term[":".join(term) or "1"] = [":".join(term) or "Intercept"]
        for text in term:
            column *= _for_formulaic(found[text], None, None)
    return design.T, by_term


def _materialise(
    side: Side, found: Mapping[str, Factor], categories: Mapping[str, list[Any]], labels: pd.Index
) -> tuple[Array, dict[str, list[str]], dict[str, list[Any]]]:
    """The design, the columns of each term, and the levels of each categorical factor."""
    if not categories and (plain := _products(side, found, len(labels))):
        return *plain, {}
    from formulaic import Formula, ModelSpec
    from formulaic.errors import FormulaicError
    from formulaic.parser.types import Factor as Symbol
    from formulaic.parser.types import Term

    def symbol(text: str) -> Any:
        return Symbol(literal_text(text), eval_method="literal" if is_literal(text) else "lookup")

    context = {}
    for text in {text for term in side.terms for text in term} & found.keys():
        known = categories.get(text)
        codes = None if known is None else _level_codes(text, found[text], known, labels)
        context[text] = _for_formulaic(found[text], known, codes)
    formula = Formula([Term(map(symbol, term)) for term in side.terms])
    spec = ModelSpec(formula, na_action="ignore", output="numpy")
    try:
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(labels))), context=context)
    except FormulaicError as error:
        raise ValueError(str(error)) from error
    spec = matrix.model_spec
    plain_booleans = [text for text in categories if text in found and found[text].is_boolean]
    by_term = {
        str(term): [_named_as_number(name, plain_booleans) for name in names]
        for term, _, names in spec.structure
    }
    coded = {
        text: pd.Index(state["categories"], tupleize_cols=False).tolist()
        for text, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    return np.asarray(matrix, dtype=float).reshape(len(labels), -1), by_term, coded


def _named_as_number(name: str, booleans: list[str]) -> str:
    for text in booleans:
        name = name.replace(f"{text}[T.True]", text)
    return name


def _level_codes(text: str, factor: Factor, known: list[Any], labels: pd.Index) -> Array:
    codes = levels.match(factor.values, known, f"{text!r} in the new data")
    if (codes < 0).any():
        raise ValueError(
            f"Column {_name_in(text)!r} has a category that the fit did not see in "
            f"{messages.rows(labels, codes < 0)} "
            f"({messages.listing(factor.values[codes < 0].unique())}). Its levels are "
            f"{messages.listing(known)}."
        )
    return codes


def _levels_in_use(text: str, factor: Factor, labels: pd.Index) -> list[Any]:
    """In their declared order, or else sorted as patsy sorts them."""
    values = levels.tidy(factor.values)
    if factor.metadata is None:  # with C(x), the user has said what is meant
        numerals.reject_numbers_in_text(values, labels, f"; for categories, write C({text})")
    levels.check(values.rename(_name_in(text)), labels)
    found = pd.Categorical(values)
    used = found.remove_unused_categories() if columns.is_category(values) else found
    coded = used.categories.tolist()
    is_ordered = re.search(r"\b(Poly|Diff|Helmert|contr\.(poly|diff|helmert))\b", text)
    if is_ordered and "levels=" not in text and coded != levels.in_numbered_order(values):
        raise ValueError(
            f"The contrasts of {text!r} would take its levels in the order of the alphabet, "
            f"{messages.listing(coded)}, and not in that of their numbers. Give the order with "
            "levels=, or make the column an ordered categorical."
        )
    return coded


def _name_in(factor: str) -> str:
    """For messages: the column, if the factor is no more than one."""
    return (factor.startswith(("C(", "Q(")) and column_of(tokenize(factor))) or factor


def _check_numbers(text: str, factor: Factor, labels: pd.Index) -> None:
    if factor.values.ndim == 1 and factor.values.dtype.kind in "mM":
        raise ValueError(
            f"Column {text!r} holds dates, which a formula cannot use. Convert it to a number of "
            "days, or give it as time=."
        )
    if factor.is_categorical:
        columns.numbers(factor.values, f"Column {text!r}", labels)


@dataclass(frozen=True)
class Terms:
    side: Side
    columns: list[str]
    by_term: dict[str, list[str]]  # the columns of each term
    transform_state: dict[str, Any]
    categories: dict[str, list[Any]]  # by factor
    statistics: dict[str, dict[str, Any]] = field(default_factory=dict)  # by factor
    sample_bound: list[str] = field(default_factory=list)  # factors that new rows cannot have
    emptied: list[str] = field(default_factory=list)  # factors whose state remove_data has taken

    @property
    def factors_and_columns(self) -> dict[str, tuple[list[str], list[str]]]:
        """Those of each term that has any columns, in order of degree."""

        def name_of(text: str) -> str:
            return literal_text(text) if is_literal(text) or ":" not in text else f"`{text}`"

        by_name = {":".join(map(name_of, term)): term for term in self.side.terms}
        return {
            name: ([text for text in by_name[name] if not is_literal(text)], own)
            for name, own in self.by_term.items()
            if own
        }

    @property
    def curves(self) -> list[smooths.Curve]:
        states = self.transform_state
        if not any(map(smooths.is_learnt, states.values())):
            return []
        return [
            curve
            for own, names in self.factors_and_columns.values()
            if own and smooths.is_learnt(states.get(own[0]))
            for curve in smooths.curves_of(own[0], names, states[own[0]])
        ]

    def evaluate(
        self,
        expression: Expression,
        table: pd.DataFrame,
        names: Mapping[str, Any],
        earlier: Callable[[int], Array],
        labels: pd.Index,
    ) -> Factor:
        """One factor, with what the fit learnt."""
        statistics = dict(self.statistics.get(expression.text, {}))
        states = copy.deepcopy(self.transform_state)
        evaluation = Evaluation(table, names, earlier, states, statistics)
        factor = factors.evaluate(expression, evaluation, labels)
        return factor.without_blanks(self.categories.get(expression.text, ()))

    def encode(self, found: Mapping[str, Factor], labels: pd.Index) -> tuple[Array, Array]:
        """The design and the offset, from the factors of complete rows."""
        for text in found.keys() - self.categories.keys():
            _check_numbers(text, found[text], labels)
        design, by_term, _ = _materialise(self.side, found, self.categories, labels)
        names = [name for names in by_term.values() for name in names]
        if not set(self.columns) <= set(names):
            raise ValueError(
                f"The new data give the columns {messages.listing(names)}, not the fitted "
                f"{messages.listing(self.columns)}. Give each variable the type it had in the fit."
            )
        return self._checked(design[:, [names.index(name) for name in self.columns]], found, labels)

    def _checked(
        self, design: Array, found: Mapping[str, Factor], labels: pd.Index
    ) -> tuple[Array, Array]:
        if not np.isfinite(design).all():
            for name, column in zip(self.columns, design.T, strict=True):
                remedy = _LOG_REMEDY * ("log" in name)
                columns.require_finite(column, f"The term {name!r}", labels, remedy)
        offset = np.zeros(len(labels))
        for text in self.side.offsets:
            remedy = _LOG_REMEDY * ("log" in text)
            offset += columns.numbers(found[text].values, f"offset({text})", labels, remedy)
        return design, offset


class TermsInTraining:
    """A formula part evaluated on the whole table, before incomplete rows are dropped."""

    def __init__(
        self,
        side: Side,
        parts: Mapping[str, Expression],
        whole: Evaluation,
        labels: pd.Index,
        repeats: factors.Repeats | None,
    ) -> None:
        self.terms = Terms(side, [], {}, {}, {})
        self.expressions = parts
        self.table = whole.table
        self.smooths = [
            text for text in side.factors if factors.uses_smooth(parts[text], whole.names)
        ]
        self.factors: dict[str, Factor] = {}
        for text in side.factors:
            evaluation = replace(
                whole, states=self.terms.transform_state, statistics={}, learns=True
            )
            factor = factors.evaluate_weighted(parts[text], evaluation, labels, repeats)
            self.factors[text] = factor.without_blanks()
            self.terms.statistics[text] = evaluation.statistics

    def _check_inputs(self, text: str, rows: Array, labels: pd.Index) -> None:
        expression = self.expressions[text]
        for name in expression.columns:
            column = take(self.table[name], rows)
            if name in expression.compared:
                levels.check(column, labels)
            if column.dtype == float and np.isinf(column.to_numpy()).any():
                is_lost = (
                    self.factors[text].values.iloc[rows].isna().to_numpy().reshape(len(rows), -1)
                )
                lost = np.where(np.isinf(column) & is_lost.any(axis=1), column, 0)
                columns.require_finite(lost, f"Column {name!r}", labels)

    def finish(
        self,
        rows: Array,
        labels: pd.Index,
        drop_intercept: bool,
        weights: Array | None,
        memory_limit: float,
    ) -> tuple[Terms, Array, Array]:
        """The encoding, the design and the offset of the complete rows."""
        side = self.terms.side
        found = {text: factor.take(rows) for text, factor in self.factors.items()}
        for text in self.smooths:
            state = self.terms.transform_state[text]
            basis = smooths.learn(text, state, found[text].values, labels, weights, memory_limit)
            found[text] = Factor.of(basis, text, len(rows))
        categories = {}
        for text, factor in found.items():
            self._check_inputs(text, rows, labels)
            if factor.is_categorical and text not in side.offsets:
                categories[text] = _levels_in_use(text, factor, labels)
            else:
                _check_numbers(text, factor, labels)
        booleans = {text: [False, True] for text, each in found.items() if each.is_boolean}
        widths = {text: prod(factor.values.shape[1:]) for text, factor in found.items()}
        counts = {text: len(own) for text, own in (categories | booleans).items()}
        n_columns, widest = width.least_columns(side, widths, counts)
        if n_columns > len(rows) + drop_intercept:
            width.require_rows(len(rows), n_columns, is_weighted=False)
        what = f"the design, whose widest term is {widest.replace(INTERCEPT, '1')!r},"
        width.require_room(what, len(rows), n_columns, memory_limit)
        encoded = _materialise(side, found, categories, labels)
        # A boolean is a factor, as in patsy, but one whose coding adds nothing stays a number.
        if booleans:
            as_factors = _materialise(side, found, categories | booleans, labels)
            encoded = as_factors if as_factors[0].shape != encoded[0].shape else encoded
        design, by_term, categories = encoded
        if drop_intercept and "1" in by_term:
            del by_term["1"]
            design = design[:, 1:]
        names = [name for names in by_term.values() for name in names]
        terms = replace(self.terms, columns=names, by_term=by_term, categories=categories)
        return terms, *terms._checked(design, found, labels)
