"""Marginal effects of the columns of the mean design, as statsmodels defines them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._design.design import Covariates
from .._fitting.fit import Fit
from .._fitting.uncertainty import Estimates
from .._report.tables import frame_summary
from .._storage.records import StoredAttributes
from .._support import messages
from .._support.confidence import normal_quantile
from .._support.types import Array
from .delta import predicted

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True)
class MarginalEffects(StoredAttributes):
    """Effects on the mean, or on each category's probability, with delta-method errors.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        One entry for each column that varies in the design of the mean, of a zero part or of an
        ordinal scale; and for each category.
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


def _summarised(x: Array, at: str, weights: Array | None) -> Array:
    """One row."""
    if at == "zero":
        return 1.0 * (np.ptp(x, axis=0) == 0) * x[:1]
    if at == "mean":
        return np.average(x, axis=0, weights=weights, keepdims=True)
    if weights is None:
        return np.median(x, axis=0, keepdims=True)
    from statsmodels.stats.weightstats import DescrStatsW

    return np.array([[DescrStatsW(column, weights).quantile(0.5, False)[0] for column in x.T]])


def _evaluation_points(covariates: Covariates, at: str, weights: Array | None) -> Covariates:
    if at == "overall":
        return covariates
    parts = {}
    for name, (x, offset) in covariates.parts.items():
        mean_offset = np.average(np.broadcast_to(offset, len(x)), weights=weights, keepdims=True)
        parts[name] = _summarised(x, at, weights), mean_offset
    features = covariates.variance
    return Covariates.of(parts, None if features is None else _summarised(features, at, weights))


def marginal_effects(
    fit: Fit, at: str, method: str, atexog: dict[Any, float] | None, dummy: bool, count: bool
) -> MarginalEffects:
    messages.require_choice("at", at, ("overall", "mean", "median", "zero"))
    messages.require_choice("method", method, _LABELS)
    if (dummy or count) and method.endswith("ex"):
        raise ValueError(f"method={method!r} has no meaning for dummy or count variables.")
    schema = fit.specification.schema
    regression = fit.specification.regression
    data = fit.specification.covariates

    weights = fit.specification.design.weights
    observed = {
        name: data.parts[part][0][:, column]
        for part, names in schema.columns.items()
        for column, name in enumerate(names)
        if part != "disp" or name in schema.mean_names or regression.marginal._takes_scale
    }

    def setting(covariates: Covariates, name: str, values: Any) -> Covariates:
        """A column that is in several designs moves in all."""
        parts = covariates.parts
        for part in (part for part, names in schema.columns.items() if name in names):
            exog = parts[part][0].copy()
            exog[:, schema.columns[part].index(name)] = values
            parts[part] = exog, parts[part][1]
        return Covariates.of(parts, covariates.variance)

    points = _evaluation_points(data, at, weights)
    for name, value in (atexog or {}).items():
        points = setting(points, name if name in observed else fit.names[fit.index(name)], value)
    varying = [name for name, column in observed.items() if np.ptp(column) > 0]
    of_curves = {name for curve in schema.curves for name in curve.columns}
    varying = [name for name in varying if name not in of_curves]
    if of_curves and not varying:
        raise ValueError("A smooth has no single slope. Use plot_smooths or marginal_means.")
    if not varying:
        raise ValueError("The mean has no covariates, so there are no marginal effects.")

    def effect(name: str) -> Estimates:
        part = next(part for part, names in schema.columns.items() if name in names)
        x, seen = points.parts[part][0][:, schema.columns[part].index(name)], observed[name]
        if dummy and np.isin(seen, (0, 1)).all():
            low, high, width = 0 * x, 0 * x + 1, 1.0
        else:
            step = 1.0 if count and np.all(seen % 1 == 0) else 1e-4 * seen.std()
            low, high, width = x - step, x + step, 2 * step
        trials = fit.specification.design.response.trials
        if trials is not None and at != "overall":
            trials = np.round(np.average(trials, weights=weights, keepdims=True))
        shares = np.ones(len(x)) if weights is None or at != "overall" else weights
        shares = shares * (x if method.endswith("ex") else 1) / (width * shares.sum())
        ends = [total(setting(points, name, end), trials, shares) for end in (low, high)]
        identity = np.eye(len(ends[0].values))
        return Estimates.joined(ends).combined(np.hstack([-identity, identity]))

    def total(covariates: Covariates, trials: Array | None, shares: Array) -> Estimates:
        """Of the means, or of their logs."""
        if not method.startswith("ey"):
            return predicted(fit, covariates, trials, "mean", shares)
        found = predicted(fit, covariates, trials, "mean")
        logs = found.mapped(np.log(found.values), 1 / found.values)
        values = shares @ logs.values.reshape(len(shares), -1)
        slopes = shares @ logs.slopes.reshape(len(shares), -1)
        return Estimates(values, slopes.reshape(len(values), -1), fit.uncertainty)

    effects = Estimates.joined(list(map(effect, varying)))
    index = pd.Index(varying)
    if regression.marginal._absorbs_intercept:
        index = pd.MultiIndex.from_product([index, schema.levels], names=["exog", "endog"])
    return MarginalEffects(effects.values, effects.errors, index, _LABELS[method])
