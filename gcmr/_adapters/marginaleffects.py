"""An adapter to the marginaleffects package, which would otherwise rebuild the design itself."""

import re
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from marginaleffects.classes.model import ModelAbstract, ModelVault

from .._analysis.variables import Variables
from .._design.expression import Expression
from .._fitting.fit import Fit
from .._inference.gee import cov_of_type
from .._prediction.marginal import Request
from .._support.types import Array
from .._tables import frames
from .._tables.columns import uncategorised
from .._tables.levels import in_numbered_order, match


def _require_working_polars() -> None:
    own = tuple(map(int, version("marginaleffects").split(".")[:2]))
    if own <= (0, 6) and int(pl.__version__.partition(".")[0]) > 1:
        raise ImportError(
            f"marginaleffects {version('marginaleffects')} needs polars 1, but polars "
            f"{pl.__version__} is installed. Run pip install 'polars<2'."
        )


def _name_of_lag(call: str) -> str:
    return re.sub(r"\W+", "_", call).strip("_")


def _table(variables: Variables) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """The columns that the terms read in their own row and one for each lag; and their levels."""
    schema, expressions = variables.schema, list(variables.expressions.values())
    names = [name for each in expressions for name in each.unlagged]
    table = {name: variables.table[name] for name in [*names, *variables.named_offsets.values()]}
    known = {name: variables.levels(name) for name in table}
    coded = {text: own for terms in schema.all_terms for text, own in terms.categories.items()}
    for expression in expressions:
        for call in expression.lags:
            variables.expressions.setdefault(call, Expression(call, schema.variables))
            column = variables.evaluate(schema.terms["mean"], call, variables.subset).values
            is_factor = len(coded.get(expression.text, ())) == column.nunique()
            table[name := _name_of_lag(call)] = column
            if is_factor or column.dtype.kind == "O":
                known[name] = in_numbered_order(column)
    factors = {name: own for name, own in known.items() if own and table[name].dtype.kind != "b"}
    return pd.DataFrame(table, variables.table.index), factors


class Adapter(ModelAbstract):
    """The package averages rows equally, so any frequency weights are written out."""

    def __init__(self, fit: Fit, weights: str | None) -> None:
        _require_working_polars()
        fit.require("to_marginaleffects")
        design, schema = fit.specification.design, fit.specification.schema
        if weights is None:
            fit.require("equal weights")
        variables = Variables(fit.specification)
        self.lags = [call for each in variables.expressions.values() for call in each.lags]
        frame, factors = _table(variables)
        # polars would read new rows' numbers as the codes of a categorical, so they stay numbers.
        numbered = [name for name in factors if uncategorised(frame[name]).dtype.kind in "if"]
        frame = frame.assign(**{name: uncategorised(frame[name]) for name in numbered})
        self.levels = {
            name: {str(each): each for each in own}
            for name, own in factors.items()
            if name not in numbered
        }
        for name, texts in self.levels.items():
            frame[name] = pd.Categorical.from_codes(match(frame[name], factors[name]), list(texts))
        names = ["response_", *frame.columns]
        frame["response_"] = design.response.endog
        # What the model was given by row, and not by a column's name.
        self.keywords: dict[str, Any] = {}
        if variables.has_unnamed_offset:
            frame["offset_"] = variables.unnamed_offset + variables.named_offset(variables.table)
            self.keywords = {
                "offset": "offset_",
                "exposure": 1 if "exposure" in schema.keywords else None,
            }
        if design.response.trials is not None:
            frame["trials_"], self.keywords["trials"] = design.response.trials, "trials_"
        if weights is not None:
            frame[weights] = 1.0 if design.weights is None else design.weights
        elif design.weights is not None:
            frame = frame.loc[frame.index.repeat(design.weights.astype(int))]
        self.fit = fit
        vault = ModelVault(
            coef=fit.params.copy(),
            coefnames=np.array(fit.names),
            formula="response_ ~ " + (" + ".join(f"`{name}`" for name in names[1:]) or "1"),
            modeldata=pl.from_pandas(frame),
            variable_names=names,
            vcov=fit.cov,
            pandas_categorical_orders={name: list(own) for name, own in self.levels.items()},
        )
        super().__init__(None, vault)
        for name in numbered:
            self.set_variable_type(name, "character")

    def get_vcov(self, vcov: Any = True) -> Array | None:
        """The fit's own, none, or that of a ``cov_type``."""
        if isinstance(vcov, bool) or vcov is None:
            return self.fit.cov if vcov else None
        return cov_of_type(self.fit, vcov)

    def get_df(self) -> float:
        """It takes one number for every test, so that is the least among the mean coefficients."""
        fit = self.fit
        return float(fit.df[fit.is_location & fit.has_error].min()) if fit.cov_noise else np.inf

    def get_exog(self, newdata: Any) -> Any:
        return newdata

    def _request(self, newdata: Any) -> Request:
        table = frames.as_frame(newdata)
        for name in self.levels.keys() & set(table.columns):
            table[name] = table[name].astype(object).map(self.levels[name])
        purpose = "the formula's lags"
        lags = {call: frames.named_column(table, _name_of_lag(call), purpose) for call in self.lags}
        return Request(self.fit.specification, table, "mean", lags=lags, **self.keywords)

    def get_predict(self, params: Array, newdata: Any) -> Any:
        request = self._request(newdata)
        request.check(self.fit.params)
        values = request(np.asarray(params))
        rows = np.arange(len(values), dtype=np.int32)
        if values.ndim == 1:
            return pl.DataFrame({"rowid": rows, "estimate": values})
        groups = np.repeat(
            [str(level) for level in self.fit.specification.schema.levels or ()], len(rows)
        )
        table = pl.DataFrame(
            {"rowid": np.tile(rows, values.shape[1]), "group": groups, "estimate": values.T.ravel()}
        )
        return table.sort("group", "rowid")
