"""Marginal effects of the columns of the mean design, as statsmodels defines them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._design.design import Covariates
from .._fitting.fit import Fit
from .._prediction.marginal import quantity
from .._report.tables import frame_summary
from .._storage.records import StoredAttributes
from .._support import messages
from .._support.confidence import normal_quantile
from .._support.types import Array
from .delta import delta_errors

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_SUMMARIES: dict[str, Any] = {
    "mean": np.mean,
    "median": np.median,
    "zero": lambda x, axis: 1.0 * (np.ptp(x, axis=axis) == 0) * x[0],
}


@dataclass(frozen=True)
class MarginalEffects(StoredAttributes):
    """Effects on the mean, or on each category's probability, with delta-method errors.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        One entry for each column of the mean design that varies, and for each category.
    """

    margeff: Array
    margeff_se: Array
    _index: pd.Index
    _label: str

    @property
    def tvalues(self) -> Array:
        """The effects over their errors."""
        with np.errstate(invalid="ignore"):  # an elasticity at zero is exactly zero
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided, from the normal distribution."""
        return 2 * special.ndtr(-abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals at level 1 - ``alpha``, in two columns."""
        return self.margeff[:, None] + np.outer(self.margeff_se, [-1, 1]) * normal_quantile(alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects, errors, tests and intervals at level 1 - ``alpha``."""
        values = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        columns = [self._label, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return pd.DataFrame(np.column_stack(values), self._index, columns)

    def summary(self, alpha: float = 0.05) -> Any:
        """`summary_frame` as a statsmodels summary."""
        return frame_summary(self.summary_frame(alpha), "GCMR Marginal Effects")


def _evaluation_points(covariates: Covariates, at: str) -> Covariates:
    if at == "overall":
        return covariates
    exog_disp = (
        None if covariates.exog_disp is None else _SUMMARIES[at](covariates.exog_disp, axis=0)[None]
    )
    offsets = np.mean(covariates.offset, keepdims=True), float(np.mean(covariates.offset_disp))
    return Covariates(
        _SUMMARIES[at](covariates.exog, axis=0)[None], offsets[0], exog_disp, offsets[1]
    )


def marginal_effects(
    fit: Fit, at: str, method: str, atexog: dict[Any, float] | None, dummy: bool, count: bool
) -> MarginalEffects:
    messages.require_choice("at", at, ("overall", *_SUMMARIES))
    messages.require_choice("method", method, _LABELS)
    if (dummy or count) and method.endswith("ex"):
        raise ValueError(f"method={method!r} has no meaning for dummy or count variables.")
    schema = fit.specification.schema
    regression = fit.specification.regression
    data = fit.specification.design.covariates

    def setting(covariates: Covariates, column: int, values: Any) -> Covariates:
        """A column that is in both designs moves in both."""
        exog = covariates.exog.copy()
        exog_disp = covariates.exog_disp
        name = schema.mean_names[column]
        exog[:, column] = values
        if exog_disp is not None and name in (schema.disp_names or ()):
            exog_disp = exog_disp.copy()
            exog_disp[:, (schema.disp_names or []).index(name)] = values
        return replace(covariates, exog=exog, exog_disp=exog_disp)

    points = _evaluation_points(data, at)
    for name, value in (atexog or {}).items():
        points = setting(points, fit.index(name), value)
    varying = np.flatnonzero(np.ptp(data.exog, axis=0) > 0)
    if not len(varying):
        raise ValueError("The mean has no covariates, so there are no marginal effects.")

    def effect(params: Array, column: int) -> Array:
        x, observed = points.exog[:, column], data.exog[:, column]
        if dummy and np.isin(observed, (0, 1)).all():
            low, high, width = 0 * x, 0 * x + 1, 1.0
        else:
            step = 1.0 if count and np.all(observed % 1 == 0) else 1e-4 * observed.std()
            low, high, width = x - step, x + step, 2 * step
        ends = [
            quantity(regression, params, setting(points, column, end), None, "mean")
            for end in (low, high)
        ]
        change = np.log(ends[1] / ends[0]) if method.startswith("ey") else ends[1] - ends[0]
        return np.atleast_1d((change.T * (x if method.endswith("ex") else 1)).mean(axis=-1) / width)

    def effects(params: Array) -> Array:
        return np.concatenate([effect(params, column) for column in varying.tolist()])

    index = pd.Index([schema.mean_names[column] for column in varying])
    if regression.shared_names:
        index = pd.MultiIndex.from_product([index, schema.levels], names=["exog", "endog"])
    return MarginalEffects(effects(fit.params), delta_errors(fit, effects), index, _LABELS[method])
