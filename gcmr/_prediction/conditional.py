"""The distribution of new responses given the observed ones: forecasts, kriging and gaps."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._design import new_covariates
from .._fitting.fit import Fit
from .._report.plots import FAN_LEVELS, plot_prediction
from .._storage import records
from .._support import messages
from .._support.resources import generator, serial_blas
from .._support.types import Array, Seed
from .._tables.levels import match
from ..correlations import Correlation, CorrelationSum
from ..correlations._forms import cheapest
from .joint_draws import joint_draws
from .latent_mixture import Mixture, neighbourhoods
from .marginal import new_rows
from .response_mixture import ResponseMixture
from .simulation import as_recorded

_CELLS_AT_ONCE = 2**15  # rows times components


def _like_fitted(given: Correlation | None, fitted: Correlation) -> Correlation:
    """With the terms that the formula put before it, and the noise that was put after it."""
    if given is None or not isinstance(fitted, CorrelationSum):
        return given or fitted
    terms = list(CorrelationSum(given).parts)
    labels, own = ([term._label for term in each] for each in (fitted.parts, terms))
    for first in range(len(labels)):
        if labels[first : first + len(own)] == own:
            return CorrelationSum(*fitted.parts[:first], *terms, *fitted.parts[first + len(own) :])
    return given


class ConditionalPrediction:
    """The distribution of each new row given the observed responses, at the estimated parameters.

    Made by :meth:`GCMRResults.predict_conditional`. An argument ``y`` or ``q`` is one value, one
    for each new row, or a 2-D array with a row for each new row or a single row for them all. The
    result is a Series, or for a 2-D argument a DataFrame. Binomial responses count successes.
    Ordinal and labelled responses are given and returned as their labels. Labels that are not
    numbers count 0, 1, ... in moments and in `crps`.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, fit: Fit, new: Any, by_row: dict[str, Any], correlation: Correlation | None
    ) -> None:
        specification, objective = fit.specification, fit.objective
        rows = new_rows(specification, new, by_row, True, are_unobserved=True)
        self._arguments = {"new": rows.frame.copy(), "by_row": by_row, "correlation": correlation}
        self._fit = fit
        self._marginal = specification.marginal
        self._labels = rows.labels
        covariates, complete = new_covariates.covariates(rows)
        if not complete.all():
            raise ValueError(
                f"Covariates are missing in {messages.rows(rows.labels, ~complete)} of the new "
                "data. Fill them in, or drop those rows."
            )
        self._at = specification.regression.predictors(
            fit.params, covariates, new_covariates.trials(rows)
        )
        seen = np.full(len(complete), objective.design.response.recorded.min())
        invalid = np.isnan(self._marginal._log_density(seen, self._at))
        if invalid.any() and not specification.schema.has_trials:
            raise ValueError(
                f"{self._marginal!r} has no valid distribution in "
                f"{messages.rows(rows.labels, invalid)} of the new data."
            )
        correlation = _like_fitted(correlation, specification.correlation)
        designs = new_covariates.slope_designs(rows)
        layout = rows.joined(objective.structure.layout, correlation, designs)
        self._structure = cheapest(correlation._bind(layout))
        if self._structure.names != objective.structure.names:
            raise ValueError(
                "The new rows need correlations that the fit did not estimate. Keep to the fitted "
                "time levels."
            )
        anywhere = np.full((2, len(complete)), [[-np.inf], [np.inf]])
        self._bounds = np.hstack([fit.latent().bounds, anywhere])
        params, stream = fit.correlation_params, objective.method.stream
        with serial_blas:
            self._near = list(neighbourhoods(self._structure, params, self._bounds, stream))

    def __getstate__(self) -> dict[str, Any]:
        return records.store(fit=self._fit, **self._arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        ConditionalPrediction.__init__(self, **records.restore(state))

    @np.errstate(all="ignore")
    def _each(self, compute: Callable[..., Array], *arguments: Array) -> Array:
        """Apply a method of `ResponseMixture` to batches of the rows and of its 2-D arguments."""
        batches, results = [], []
        scores = self._fit.specification.schema.scores
        for near in self._near:
            size = min(max(1, _CELLS_AT_ONCE // len(near.weights)), 1024)
            for first in range(0, len(near.new), size):
                batch = slice(first, first + size)
                rows = near.new[batch] - self._fit.nobs
                mixture = ResponseMixture(
                    Mixture(near, batch), self._marginal, self._at[rows], scores
                )
                batches.append(rows)
                results.append(compute(mixture, *(values[rows] for values in arguments)))
        return np.vstack(results)[np.argsort(np.concatenate(batches))]

    def _table(self, values: Any, are_responses: bool = True) -> Array:
        levels = self._fit.specification.schema.levels
        shape = np.shape(values)
        if (
            isinstance(values, pd.Series)
            and self._labels.is_unique
            and set(values.index) == set(self._labels)
        ):
            values = values.reindex(self._labels)
        if len(shape) > 2 or (shape and shape[0] not in (1, len(self._labels))):
            if len(shape) != 1 or len(self._labels) > 1:
                raise ValueError(
                    f"Give one value, or one for each of the {len(self._labels)} new rows; or a "
                    "2-D array for a grid."
                )
            shape = (1, len(values))
        if are_responses and levels is not None:
            codes = match(np.asarray(values, dtype=object).ravel(), levels)
            is_coded = np.asarray(values).dtype.kind in "iuf" and isinstance(levels[0], str)
            if (codes < 0).any() and not is_coded:
                raise ValueError(f"y must be among the categories {messages.listing(levels)}.")
            values = values if is_coded else codes
        table = np.array(values, dtype=float).reshape(shape if len(shape) == 2 else (-1, 1))
        return np.broadcast_to(table, (len(self._labels), table.shape[1]))

    def _labelled(self, results: Array, argument: Any) -> pd.Series | pd.DataFrame:
        if results.shape[1] == 1 and np.ndim(argument) < 2:
            return pd.Series(results[:, 0], self._labels)
        is_shared = np.size(argument) == results.shape[1]
        return pd.DataFrame(results, self._labels, np.ravel(argument) if is_shared else None)

    @cached_property
    def _moments(self) -> Array:
        return self._each(ResponseMixture.moments)

    def mean(self) -> pd.Series:
        """The mean of each new row."""
        return pd.Series(self._moments[:, 0], self._labels, copy=True)

    def var(self) -> pd.Series:
        """The variance of each new row."""
        return pd.Series(self._moments[:, 1], self._labels, copy=True)

    def cdf(self, y: Any) -> pd.Series | pd.DataFrame:
        """The probability of at most ``y``."""
        return self._labelled(self._each(ResponseMixture.cdf, self._table(y)), y)

    def pmf(self, y: Any) -> pd.Series | pd.DataFrame:
        """The probability of ``y``, for a discrete response."""
        if not self._marginal.discrete:
            raise ValueError("The response is continuous. Use pdf.")
        return np.exp(-self.log_score(y))

    def pdf(self, y: Any) -> pd.Series | pd.DataFrame:
        """The density at ``y``, for a continuous response."""
        if self._marginal.discrete:
            raise ValueError("The response is discrete. Use pmf.")
        return np.exp(-self.log_score(y))

    def log_score(self, y: Any) -> pd.Series | pd.DataFrame:
        """Minus the log probability or density of ``y``. Smaller is better."""
        return self._labelled(-self._each(ResponseMixture.log_probability, self._table(y)), y)

    def _quantiles(self, q: Any) -> Array:
        levels = self._table(q, are_responses=False)
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError("q must lie strictly between 0 and 1.")
        return self._each(ResponseMixture.quantile, levels)

    def ppf(self, q: Any) -> pd.Series | pd.DataFrame:
        """The ``q``-quantile: the least value whose `cdf` reaches ``q``."""
        found = self._quantiles(q)
        levels = self._fit.specification.schema.levels
        return self._labelled(found if levels is None else np.array(levels)[found.astype(int)], q)

    def crps(self, y: Any) -> pd.Series | pd.DataFrame:
        """The continuous ranked probability score of ``y``. Smaller is better."""
        return self._labelled(self._each(ResponseMixture.crps, self._table(y)), y)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The ``mean``, ``sd``, ``median`` and a central interval, ``lower`` to ``upper``.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the prediction interval.

        Returns
        -------
        DataFrame
        """
        messages.require_level(alpha)
        frame = self.ppf([[0.5, alpha / 2, 1 - alpha / 2]])
        frame.columns = ["median", "lower", "upper"]
        frame.insert(0, "mean", self._moments[:, 0])
        frame.insert(1, "sd", np.sqrt(self._moments[:, 1]))
        return frame

    @np.errstate(all="ignore")
    def sample(self, n: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Draws of all the new rows, with their dependence on each other.

        Parameters
        ----------
        n : int, default 1
            How many.
        rng : int or numpy.random.Generator, optional
            The seed; by default a fixed one.

        Returns
        -------
        DataFrame
            One column for each draw.
        """
        with serial_blas:
            count = messages.require_count("n", n)
            latent = joint_draws(self._near, self._bounds, count, generator(rng))
        values = self._at.across(self._marginal._quantile, latent)
        return as_recorded(
            values, self._fit.specification.schema.levels, self._marginal.discrete, self._labels
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw a map of the means for a spatial model, and otherwise a fan chart.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        response = self._fit.objective.design.response
        observed = response.recorded if response.trials is None else response.values
        ticks = self._fit.specification.schema.time_scale
        scores = self._fit.specification.schema.scores

        def scored(values: Array) -> Array:
            return values if scores is None else scores[values.astype(int)]

        return plot_prediction(
            self._structure,
            response.name,
            scored(observed),
            self._moments[:, 0],
            lambda: scored(self._quantiles([FAN_LEVELS])),
            ticks,
            ax,
        )
