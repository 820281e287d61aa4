"""An adapter to the marginaleffects package, which would otherwise rebuild the design itself."""

from typing import Any

import numpy as np
import polars as pl
from marginaleffects.classes.model import ModelAbstract, ModelVault

from .._fitting.fit import Fit
from .._inference.covariance import cov_of_type
from .._prediction.marginal import Request
from .._support.types import Array
from .._tables.columns import plain


class Adapter(ModelAbstract):
    def __init__(self, fit: Fit) -> None:
        fit.require("to_marginaleffects")
        design = fit.specification.design
        assert design.frame is not None
        frame = design.frame.apply(plain)
        for name, column in frame.items():
            if column.dtype.kind == "O":
                frame[name] = column.astype("category")
        names = ["response_", *frame.columns]
        frame = frame.assign(response_=design.response.endog)
        self.fit = fit
        vault = ModelVault(
            coef=fit.params.copy(),
            coefnames=np.array(fit.names),
            formula="response_ ~ " + (" + ".join(f"`{name}`" for name in names[1:]) or "1"),
            modeldata=pl.from_pandas(frame),
            variable_names=names,
            vcov=fit.cov,
        )
        super().__init__(None, vault)

    def get_vcov(self, vcov: Any = True) -> Array | None:
        """The fit's own, none, or that of a ``cov_type``."""
        if isinstance(vcov, bool) or vcov is None:
            return self.fit.cov if vcov else None
        return cov_of_type(self.fit, vcov)

    def get_df(self) -> float:
        return np.inf

    def get_exog(self, newdata: Any) -> Any:
        return newdata

    def get_predict(self, params: Array, newdata: Any) -> Any:
        values = Request(self.fit.specification, newdata, "mean")(np.asarray(params))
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
