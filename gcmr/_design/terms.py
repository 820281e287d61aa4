"""One part of a formula, encoded by formulaic in the same way for fitted and for new rows.

Each part is materialised alone: after a joint call, formulaic would take a shared factor's levels
from the new rows. Only plain data are kept, so a saved fit needs none of formulaic's classes.
"""

import copy
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .. import _messages
from .._typing import Array
from . import syntax, tables
from .scope import BUILT_IN, Scope

_LOG_REMEDY = "A log needs positive values. Correct or drop those rows."


@lru_cache
def _parse(text: str) -> tuple[Any, list[str]]:
    """The formula without its offsets, and their expressions."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms = list(Formula(text))
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(
            f"The terms {text!r} cannot be parsed. Put arithmetic in I(...). {error}"
        ) from error
    kept, offsets = [], list[str]()
    for term in terms:
        inside = [syntax.call_arguments(factor.expr, "offset") for factor in term.factors]
        if not any(inside):
            kept.append(term)
        elif len(inside) > 1 or len(inside[0] or ()) != 1:
            raise ValueError(f"In {term}, offset(...) must stand alone and have one argument.")
        else:
            offsets += inside[0] or ()
    return Formula(kept), offsets


def _materialise(spec: Any, table: pd.DataFrame, scope: Scope) -> Any:
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(table, context={**BUILT_IN, **scope.values()})
    except FormulaicError as error:
        raise ValueError(str(error)) from error


@dataclass(frozen=True)
class Terms:
    text: str
    columns: list[str]
    by_term: dict[str, list[str]]  # the columns of each term
    transform_state: dict[str, Any]
    categories: dict[str, list[Any]]  # by factor

    @classmethod
    def fit(
        cls, text: str, table: pd.DataFrame, scope: Scope, drop_intercept: bool = False
    ) -> tuple["Terms", Array, Array]:
        """Learn the encoding. Also returns the design and the offset, which may hold NaN."""
        from formulaic import ModelSpec

        formula, offsets = _parse(text)
        matrix = _materialise(ModelSpec(formula, na_action="ignore", output="numpy"), table, scope)
        spec = matrix.model_spec
        by_term = {str(term): list(columns) for term, _, columns in spec.structure}
        if drop_intercept:
            by_term.pop("1", None)
        terms = cls(
            text,
            [column for columns in by_term.values() for column in columns],
            by_term,
            dict(spec.transform_state),
            {
                factor: pd.Index(state["categories"]).tolist()
                for factor, (_, state) in spec.encoder_state.items()
                if "categories" in state
            },
        )
        return terms, *terms._select(matrix, offsets, table, scope)

    def _select(
        self, matrix: Any, offsets: list[str], table: pd.DataFrame, scope: Scope
    ) -> tuple[Array, Array]:
        names = list(matrix.model_spec.column_names)
        if not set(self.columns) <= set(names):
            raise ValueError(
                f"The new data give the columns {_messages.listing(names)}, not the fitted "
                f"{_messages.listing(self.columns)}. Give each variable the type it had in the fit."
            )
        design = np.asarray(matrix, dtype=float).reshape(len(table) if names else 0, len(names))
        design = (
            design[:, [names.index(c) for c in self.columns]]
            if names
            else np.empty((len(table), 0))
        )
        offset = np.zeros(len(table))
        for expression in offsets:
            offset += np.asarray(scope.evaluate(expression, table), dtype=float)
        return design, offset

    def encode(self, table: pd.DataFrame, scope: Scope, labels: pd.Index) -> tuple[Array, Array]:
        """The design and offset of new rows."""
        from formulaic import ModelSpec
        from formulaic.errors import DataMismatchWarning
        from formulaic.parser.types import Factor

        self._check_levels(table, labels)
        formula, offsets = _parse(self.text)
        spec = ModelSpec(
            formula,
            na_action="ignore",
            output="numpy",
            transform_state=copy.deepcopy(self.transform_state),
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": list(levels)})
                for factor, levels in self.categories.items()
            },
        )
        try:
            # For a computed factor, formulaic would only warn, and then predict the baseline.
            with warnings.catch_warnings(action="error", category=DataMismatchWarning):
                matrix = _materialise(spec, table, scope)
        except DataMismatchWarning as error:
            raise ValueError(
                f"The new data have a category that the fit did not see. {error}"
            ) from None
        return self._select(matrix, offsets, table, scope)

    def factor_column(self, factor: str, columns: Any) -> str | None:
        """The column that a categorical factor reads as it stands."""
        inner = (syntax.call_arguments(factor, "C") or [factor])[0]
        name = (syntax.call_arguments(inner, "Q") or [inner])[0].strip("`'\"")
        return name if name in columns else None

    def _check_levels(self, table: pd.DataFrame, labels: pd.Index) -> None:
        for factor, levels in self.categories.items():
            name = self.factor_column(factor, table.columns)
            unseen = np.zeros(0, bool) if name is None else ~table[name].isin(levels).to_numpy()
            if unseen.any():
                raise ValueError(
                    f"Column {name!r} has a category that the fit did not see in "
                    f"{_messages.rows(labels, unseen)} "
                    f"({_messages.listing(table[name][unseen].unique())}). Its levels are "
                    f"{_messages.listing(levels)}."
                )

    def require_finite(self, design: Array, offset: Array, labels: pd.Index) -> None:
        if not np.isfinite(design).all():
            for name, column in zip(self.columns, design.T, strict=True):
                tables.require_finite(
                    column, f"The term {name!r}", labels, _LOG_REMEDY * ("log" in name)
                )
        if not np.isfinite(offset).all():
            offsets = " + ".join(_parse(self.text)[1])
            tables.require_finite(
                offset, f"offset({offsets})", labels, _LOG_REMEDY * ("log" in offsets)
            )
