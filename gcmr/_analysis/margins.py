"""Marginal effects on the mean: of a column as statsmodels defines them, or of a variable."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Covariates
from .._fitting.fit import Fit
from .._fitting.uncertainty import Estimates
from .._inference.delta import predicted
from .._prediction.marginal import reads_only_mean, require_possible_means
from .._report.tables import frame_summary
from .._storage.records import StoredAttributes
from .._support import messages
from .._support.confidence import t_quantile, two_sided_p
from .._support.types import Array
from ..exceptions import NotApplicableError
from . import request
from .counterfactual import Counterfactual
from .entangled import Entangled, find_entangled, level_changes
from .variables import Shift, Variables

_LABELS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


@dataclass(frozen=True)
class MarginalEffects(StoredAttributes):
    """Effects on the mean, or on each category's probability, with delta-method errors.

    Attributes
    ----------
    margeff, margeff_se : ndarray
        One entry for each column that varies in the design of the mean, of a zero part or of an
        ordinal scale, or one for a variable that is in several; and for each category.
    """

    margeff: Array
    margeff_se: Array
    _index: pd.Index
    _label: str
    _df: Array | float = np.inf

    @property
    def tvalues(self) -> Array:
        """The effects over their errors."""
        with np.errstate(invalid="ignore"):  # an elasticity at zero is exactly zero
            return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> Array:
        """Two-sided, from z tests, or from t tests if the fit has them."""
        return two_sided_p(self.tvalues, self._df)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals at level 1 - ``alpha``, in two columns."""
        return self.margeff[:, None] + np.outer(
            self.margeff_se * t_quantile(alpha, self._df), [-1, 1]
        )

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


# An effect's name, the covariates at its two ends, their distance, and the values that it moves.
_Move = tuple[str, Covariates, Covariates, float, Array | float]


class _Moves:
    """From the points at which the effects are evaluated."""

    def __init__(
        self, fit: Fit, at: str, given: dict[Any, float], dummy: bool, count: bool
    ) -> None:
        specification, marginal = fit.specification, fit.specification.marginal
        self.schema, self.weights = specification.schema, specification.design.weights
        self.data, self.at, self.dummy, self.count = specification.covariates, at, dummy, count
        self.observed = {
            name: self.data.parts[part][0][:, column]
            for part, names in self.schema.columns.items()
            for column, name in enumerate(names)
            if part != "disp" or name in self.schema.mean_names or marginal._takes_scale
        }
        self.entangled = Entangled([], {}, {})
        if self.schema.terms:
            self.variables, terms = Variables(specification), self.schema.terms
            formulas = [terms["mean"]] if reads_only_mean(marginal, "mean") else [*terms.values()]
            self.entangled = find_entangled(self.variables, formulas)
        known = [*self.observed, *self.entangled.names]
        given = {n if n in known else fit.names[fit.index(n)]: value for n, value in given.items()}
        self.values = {name: given.pop(name) for name in self.entangled.names if name in given}
        for name in given.keys() & self.entangled.columns.keys():
            raise NotApplicableError(
                f"atexog sets the column {name!r}, which cannot move alone. Set its variables, "
                f"{messages.listing(self.entangled.columns[name])}."
            )
        self.given = given
        for name in self.entangled.names if at != "overall" else ():
            if self.variables.levels(name) is None and name not in self.values:
                column = self.variables.table[[name]].to_numpy(float)
                self.values[name] = _summarised(column, at, self.weights).item()
        self.points = self._points({}) if self.values else self._finished(self.data)

    def _setting(self, covariates: Covariates, values: dict[str, Any]) -> Covariates:
        """A column that is in several designs moves in all."""
        parts = covariates.parts
        for part, names in self.schema.columns.items():
            if own := values.keys() & set(names):
                parts[part] = parts[part][0].copy(), parts[part][1]
            for name in own:
                parts[part][0][:, names.index(name)] = values[name]
        return Covariates.of(parts, covariates.variance)

    def _finished(self, covariates: Covariates) -> Covariates:
        return self._setting(_evaluation_points(covariates, self.at, self.weights), self.given)

    def _points(self, values: dict[str, Any], shift: Shift | None = None) -> Covariates:
        world = Counterfactual(self.variables, self.values | values, shift)
        covariates = world.covariates(self.schema.columns)
        return self._finished(replace(covariates, variance=world.variance_features()))

    def _of_column(self, name: str) -> _Move:
        part = next(part for part, names in self.schema.columns.items() if name in names)
        x = self.points.parts[part][0][:, self.schema.columns[part].index(name)]
        seen, others = self.observed[name], {}
        if self.dummy and np.isin(seen, (0, 1)).all():
            # A row can have only one level of a factor, so the change is that from the baseline.
            others = dict.fromkeys(self.entangled.siblings.get(name, ()), 0)
            ends, width = (0 * x, 0 * x + 1), 1.0
        else:
            step = 1.0 if self.count and np.all(seen % 1 == 0) else 1e-4 * seen.std()
            ends, width = (x - step, x + step), 2 * step
        low, high = (self._setting(self.points, others | {name: end}) for end in ends)
        return name, low, high, width, x

    def _of_variable(self, name: str) -> Iterator[_Move]:
        seen, changes = self.variables.table[name], level_changes(self.variables, name)
        if not changes and self.dummy and seen.isin([0, 1]).all():
            changes = {name: (0, 1)}
        for label, ends in changes.items():
            yield label, self._points({name: ends[0]}), self._points({name: ends[1]}), 1.0, np.nan
        if changes:
            return
        down, up, width = request.shifts(self.variables, name)
        if self.count and np.all(seen % 1 == 0):
            down, up, width = (name, lambda x: x - 1), (name, lambda x: x + 1), 2.0
        x = self.values.get(name, seen.to_numpy())
        yield name, self._points({}, down), self._points({}, up), width, x

    def __iter__(self) -> Iterator[_Move]:
        """In the order of the columns, with a variable in the place of its first."""
        done: set[str] = set()
        for name, column in self.observed.items():
            if name not in self.entangled.columns and np.ptp(column) > 0:
                yield self._of_column(name)
            for variable in self.entangled.columns.get(name, ()):
                if variable not in done:
                    done.add(variable)
                    yield from self._of_variable(variable)


def marginal_effects(
    fit: Fit, at: str, method: str, atexog: dict[Any, float] | None, dummy: bool, count: bool
) -> MarginalEffects:
    messages.require_choice("at", at, ("overall", "mean", "median", "zero"))
    messages.require_choice("method", method, _LABELS)
    if (dummy or count) and method.endswith("ex"):
        raise ValueError(f"method={method!r} has no meaning for dummy or count variables.")
    specification = fit.specification
    weights, trials = specification.design.weights, specification.design.response.trials
    if trials is not None and at != "overall":
        trials = np.round(np.average(trials, weights=weights, keepdims=True))

    def total(covariates: Covariates, shares: Array) -> Estimates:
        """Of the means, or of their logs."""
        if not method.startswith("ey"):
            return predicted(fit, covariates, trials, "mean", shares)
        found = predicted(fit, covariates, trials, "mean")
        logs = found.mapped(np.log(found.values), 1 / found.values)
        values = shares @ logs.values.reshape(len(shares), -1)
        slopes = shares @ logs.slopes.reshape(len(shares), -1)
        return Estimates(values, slopes.reshape(len(values), -1), fit.uncertainty)

    moves, effects = _Moves(fit, at, atexog or {}, dummy, count), {}
    eta = specification.regression.predictors(fit.params, moves.points).eta
    require_possible_means(specification.marginal, eta, None)
    for name, low, high, width, x in moves:
        shares = np.ones(len(eta)) if weights is None or at != "overall" else weights
        shares = shares * (x if method.endswith("ex") else 1) / (width * shares.sum())
        ends = [total(low, shares), total(high, shares)]
        identity = np.eye(len(ends[0].values))
        effects[name] = Estimates.joined(ends).combined(np.hstack([-identity, identity]))
    if specification.schema.curves and not effects:
        raise ValueError("A smooth has no single slope. Use plot_smooths or marginal_means.")
    if not effects:
        raise ValueError("The mean has no covariates, so there are no marginal effects.")
    found, index = Estimates.joined(list(effects.values())), pd.Index(list(effects))
    if specification.marginal._absorbs_intercept:
        levels = specification.schema.levels
        index = pd.MultiIndex.from_product([index, levels], names=["exog", "endog"])
    return MarginalEffects(found.values, found.errors, index, _LABELS[method], found.df)
