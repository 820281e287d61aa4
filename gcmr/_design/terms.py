"""One part of a formula, encoded by formulaic in the same way for fitted and for new rows.

Only plain data are kept, so a saved fit needs none of formulaic's classes.
"""

import copy
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._support import messages
from .._support.types import Array
from .._tables import columns, levels
from . import factors, syntax
from .expression import Evaluation, Expression
from .factors import Factor

_LOG_REMEDY = "A log needs positive values. Correct or drop those rows."


@dataclass(frozen=True)
class Parsed:
    terms: list[list[str]]  # the factors of each; "1" is the intercept's
    offsets: list[str]

    @property
    def factors(self) -> list[str]:
        """Those that are evaluated, the offsets' expressions among them."""
        texts = [text for term in self.terms for text in term if not _is_literal(text)]
        return list(dict.fromkeys(texts + self.offsets))


def _is_literal(text: str) -> bool:
    return text.startswith("\0")


def _factors_of_terms(text: str) -> list[list[str]]:
    """By formulaic; or by patsy, which also takes bare Python such as (x > 0)."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from patsy import ModelDesc, PatsyError

    try:
        return [
            [
                "\0" * (factor.eval_method.value == "literal") + factor.expr
                for factor in term.factors
            ]
            for term in Formula(text)
        ]
    except (FormulaicError, SyntaxError) as error:
        try:
            terms = ModelDesc.from_formula(syntax.with_stand_ins(text, True)).rhs_termlist
        except PatsyError:
            raise ValueError(
                f"The terms {syntax.without_stand_ins(text)!r} cannot be parsed. Put arithmetic in "
                f"I(...). {error}"
            ) from error
    return [[factor.code for factor in term.factors] or ["\0" + "1"] for term in terms]


@lru_cache
def parse(text: str) -> Parsed:
    kept, offsets = [], list[str]()
    for term in _factors_of_terms(syntax.with_stand_ins(text)):
        term = [syntax.without_stand_ins(syntax.from_stand_in(factor)) for factor in term]
        inside = [syntax.call_arguments(factor, "offset") for factor in term]
        if not any(inside):
            kept.append(term)
        elif len(inside) > 1 or len(inside[0] or ()) != 1:
            raise ValueError(
                f"In {':'.join(term)}, offset(...) must stand alone and have one argument."
            )
        else:
            offsets += inside[0] or ()
    return Parsed(kept, offsets)


def expressions(text: str, available: Collection[str]) -> dict[str, Expression]:
    return {factor: Expression(factor, available) for factor in parse(text).factors}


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


def _materialise(
    parsed: Parsed,
    found: Mapping[str, Factor],
    categories: Mapping[str, list[Any]],
    labels: pd.Index,
) -> tuple[Array, dict[str, list[str]], dict[str, list[Any]]]:
    """The design, the columns of each term, and the levels of each categorical factor."""
    from formulaic import Formula, ModelSpec
    from formulaic.errors import DataMismatchWarning, FormulaicError
    from formulaic.parser.types import Factor as Symbol
    from formulaic.parser.types import Term

    def symbol(text: str) -> Any:
        return Symbol(text.lstrip("\0"), eval_method="literal" if _is_literal(text) else "lookup")

    context = {}
    for text in {text for term in parsed.terms for text in term} & found.keys():
        known = categories.get(text)
        codes = None if known is None else _level_codes(text, found[text], known, labels)
        context[text] = _for_formulaic(found[text], known, codes)
    formula = Formula([Term(map(symbol, term)) for term in parsed.terms])
    spec = ModelSpec(formula, na_action="ignore", output="numpy")
    try:
        # Given C(x, levels=...), formulaic would only warn, and put other values in the baseline.
        with warnings.catch_warnings(action="error", category=DataMismatchWarning):
            matrix = spec.get_model_matrix(pd.DataFrame(index=range(len(labels))), context=context)
    except (FormulaicError, DataMismatchWarning) as error:
        raise ValueError(str(error).partition(". They are being")[0]) from error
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
            f"Column {factor_column(text) or text!r} has a category that the fit did not see in "
            f"{messages.rows(labels, codes < 0)} "
            f"({messages.listing(factor.values[codes < 0].unique())}). Its levels are "
            f"{messages.listing(known)}."
        )
    return codes


def _levels_in_use(text: str, factor: Factor, labels: pd.Index) -> list[Any]:
    """In their declared order, or else sorted as patsy sorts them."""
    values = levels.tidy(factor.values)
    if factor.metadata is None:  # with C(x), the user has said what is meant
        columns.reject_numbers_in_text(values, labels, f"; for categories, write C({text})")
    levels.check(values.rename(factor_column(text) or text), labels)
    return pd.Categorical(values).remove_unused_categories().categories.tolist()


def factor_column(factor: str) -> str | None:
    """The name inside a factor that is no more than a column, such as C(Q("a b"), Sum)."""
    inner = (syntax.call_arguments(factor, "C") or [factor])[0]
    quoted = syntax.call_arguments(inner, "Q")
    name = (quoted or [inner])[0].strip("`'\"")
    return name if quoted or inner[0] == "`" or "(" not in inner else None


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
    text: str
    columns: list[str]
    by_term: dict[str, list[str]]  # the columns of each term
    transform_state: dict[str, Any]
    categories: dict[str, list[Any]]  # by factor
    statistics: dict[str, dict[str, Any]] = field(default_factory=dict)  # by factor
    sample_bound: list[str] = field(default_factory=list)  # factors that new rows cannot have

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
        return factors.evaluate(
            expression, Evaluation(table, names, earlier, states, statistics), labels
        )

    def encode(self, found: Mapping[str, Factor], labels: pd.Index) -> tuple[Array, Array]:
        """The design and the offset, from the factors of complete rows."""
        parsed = parse(self.text)
        for text in found.keys() - self.categories.keys():
            _check_numbers(text, found[text], labels)
        design, by_term, _ = _materialise(parsed, found, self.categories, labels)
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
        for text in parse(self.text).offsets:
            remedy = _LOG_REMEDY * ("log" in text)
            offset += columns.numbers(found[text].values, f"offset({text})", labels, remedy)
        return design, offset


class TermsInTraining:
    """A formula part evaluated on the whole table, before incomplete rows are dropped."""

    def __init__(
        self, text: str, parts: Mapping[str, Expression], whole: Evaluation, labels: pd.Index
    ) -> None:
        self.terms = Terms(text, [], {}, {}, {})
        self.expressions = parts
        self.table = whole.table
        self.factors: dict[str, Factor] = {}
        for factor, expression in parts.items():
            evaluation = replace(
                whole, states=self.terms.transform_state, statistics={}, learns=True
            )
            self.factors[factor] = factors.evaluate(expression, evaluation, labels)
            self.terms.statistics[factor] = evaluation.statistics

    def _check_inputs(self, text: str, rows: Array, labels: pd.Index) -> None:
        expression = self.expressions[text]
        for name in expression.columns:
            column = self.table[name].iloc[rows]
            if name in expression.compared:
                levels.check(column, labels)
            if column.dtype == float and np.isinf(column).any():
                is_lost = (
                    self.factors[text].values.iloc[rows].isna().to_numpy().reshape(len(rows), -1)
                )
                lost = np.where(np.isinf(column) & is_lost.any(axis=1), column, 0)
                columns.require_finite(lost, f"Column {name!r}", labels)

    def finish(
        self, rows: Array, labels: pd.Index, drop_intercept: bool
    ) -> tuple[Terms, Array, Array]:
        """The encoding, the design and the offset of the complete rows."""
        parsed = parse(self.terms.text)
        found = {text: factor.take(rows) for text, factor in self.factors.items()}
        categories = {}
        for text, factor in found.items():
            self._check_inputs(text, rows, labels)
            if factor.is_categorical and text not in parsed.offsets:
                categories[text] = _levels_in_use(text, factor, labels)
            else:
                _check_numbers(text, factor, labels)
        encoded = _materialise(parsed, found, categories, labels)
        # A boolean is a factor, as in patsy, but one whose coding adds nothing stays a number.
        if booleans := {text: [False, True] for text, each in found.items() if each.is_boolean}:
            as_factors = _materialise(parsed, found, categories | booleans, labels)
            encoded = as_factors if as_factors[0].shape != encoded[0].shape else encoded
        design, by_term, categories = encoded
        if drop_intercept and "1" in by_term:
            del by_term["1"]
            design = design[:, 1:]
        names = [name for names in by_term.values() for name in names]
        terms = replace(self.terms, columns=names, by_term=by_term, categories=categories)
        return terms, *terms._checked(design, found, labels)
