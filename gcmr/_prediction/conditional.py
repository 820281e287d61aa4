"""The distribution of new responses given the observed ones: forecasts, kriging and gaps."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import _messages, _storage
from .._design.new_rows import NewRows
from .._display.plots import FAN_LEVELS, plot_prediction
from .._fit import Fit
from .._gaussian.intervals import log_mass, log_phi
from .._resources import generator, serial_blas
from .._simulation import as_recorded
from .._typing import Array, Seed
from ..correlations import Correlation
from ..marginals._rows import Predictors
from .latent_mixture import Mixture, neighbourhoods

_REACH = 8.5  # latent standard deviations that an integral covers
_MOST_COUNTS = 2000  # a count spread over more values is integrated as if continuous
_CELLS_AT_ONCE = 2**15  # rows times components
_NODES, _WEIGHTS = special.roots_legendre(48)


class ConditionalPrediction:
    """The distribution of each new row given the observed responses, at the estimated parameters.

    Made by :meth:`GCMRResults.predict_conditional`. An argument ``y`` or ``q`` is one value, one
    for each new row, or a 2-D array with a row for each new row or a single row for them all. The
    result is a Series, or for a 2-D argument a DataFrame. Binomial responses count successes.
    Ordinal and labelled responses are given and returned as their labels, and count 0, 1, ... in
    moments and in `crps`.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, fit: Fit, new: Any, by_row: dict[str, Any], correlation: Correlation | None
    ) -> None:
        specification, objective = fit.specification, fit.objective
        rows = NewRows(specification.schema, new, True, **by_row)
        self._arguments = {"new": rows.frame.copy(), "by_row": by_row, "correlation": correlation}
        self._fit = fit
        self._marginal = specification.marginal
        self._labels = rows.labels
        covariates, complete = rows.covariates()
        if not complete.all():
            raise ValueError(
                f"Covariates are missing in {_messages.rows(rows.labels, ~complete)} of the new "
                "data. Fill them in, or drop those rows."
            )
        self._at = specification.regression.predictors(fit.params, covariates, rows.trials())
        invalid = np.isnan(
            self._marginal._log_density(
                np.full(len(complete), objective.design.response.recorded.min()), self._at
            )
        )
        if invalid.any() and not specification.schema.has_trials:
            raise ValueError(
                f"{self._marginal!r} has no valid distribution in "
                f"{_messages.rows(rows.labels, invalid)} of the new data."
            )
        correlation = correlation or specification.correlation
        self._structure = correlation._bind(
            rows.joined(objective.design, objective.structure.layout, correlation)
        )
        if self._structure.names != objective.structure.names:
            raise ValueError(
                "The new rows need correlations that the fit did not estimate. Keep to the fitted "
                "time levels."
            )
        bounds = np.hstack(
            [fit.latent().bounds, np.full((2, len(complete)), [[-np.inf], [np.inf]])]
        )
        with serial_blas:
            self._near = list(
                neighbourhoods(
                    self._structure, fit.correlation_params, bounds, objective.method.stream
                )
            )

    def __getstate__(self) -> dict[str, Any]:
        return _storage.store(fit=self._fit, **self._arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        ConditionalPrediction.__init__(self, **_storage.restore(state))

    @np.errstate(all="ignore")
    def _each(self, compute: Callable[[Mixture, Predictors, Array], Array], values: Array) -> Array:
        """Apply ``compute`` to batches of rows, with their rows of the 2-D ``values``."""
        rows, results = [], []
        for near in self._near:
            size = min(max(1, _CELLS_AT_ONCE // len(near.weights)), 1024)
            for first in range(0, len(near.new), size):
                rows.append(near.new[first : first + size] - self._fit.nobs)
                results.append(
                    compute(
                        Mixture(near, slice(first, first + size)),
                        self._at[rows[-1]],
                        values[rows[-1]],
                    )
                )
        return np.vstack(results)[np.argsort(np.concatenate(rows))]

    @staticmethod
    def _across(
        function: Callable[[Array, Predictors], Array], values: Array, at: Predictors
    ) -> Array:
        """A method of the marginal at (rows, values)."""
        return function(
            values.ravel(), at[np.repeat(np.arange(len(values)), values.shape[1])]
        ).reshape(values.shape)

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
            codes = pd.Index(levels).get_indexer(np.asarray(values, dtype=object).ravel())
            is_coded = np.asarray(values).dtype.kind in "iuf" and isinstance(levels[0], str)
            if (codes < 0).any() and not is_coded:
                raise ValueError(f"y must be among the categories {_messages.listing(levels)}.")
            values = values if is_coded else codes
        table = np.array(values, dtype=float).reshape(shape if len(shape) == 2 else (-1, 1))
        return np.broadcast_to(table, (len(self._labels), table.shape[1]))

    def _labelled(self, results: Array, argument: Any) -> pd.Series | pd.DataFrame:
        if results.shape[1] == 1 and np.ndim(argument) < 2:
            return pd.Series(results[:, 0], self._labels)
        is_shared = np.size(argument) == results.shape[1]
        return pd.DataFrame(results, self._labels, np.ravel(argument) if is_shared else None)

    def _log_probability(self, mixture: Mixture, at: Predictors, y: Array) -> Array:
        marginal = self._marginal
        z = self._across(marginal._score_anywhere, y, at)
        if marginal.discrete:
            below = self._across(marginal._score_anywhere, y - 1, at)
            logs = mixture.log_average(
                log_mass(mixture.standardised(below), mixture.standardised(z))
            )
            return np.where(np.isnan(y), np.nan, np.where(y == np.floor(y), logs, -np.inf))
        logs = self._across(marginal._log_density, y, at) + mixture.log_density(z) - log_phi(z)
        return np.where(np.isinf(z), -np.inf, logs)

    def _summed(self, mixture: Mixture, at: Predictors) -> tuple[Array, Array] | None:
        """A count's plausible values, if they are few, and its distribution function there."""
        if not self._marginal.discrete:
            return None
        ends = np.hstack(
            [mixture.means.min(axis=1, keepdims=True), mixture.means.max(axis=1, keepdims=True)]
        )
        low, high = self._across(
            self._marginal._quantile, ends + 7 * np.outer(mixture.sds, [-1, 1]), at
        ).T
        if (high - low).max() > _MOST_COUNTS:
            return None
        y = low[:, None] + np.arange((high - low).max() + 1)
        z = self._across(self._marginal._score_anywhere, y, at)
        return y, np.hstack(
            [mixture.cdf(part) for part in np.array_split(z, 1 + z.shape[1] // 100, axis=1)]
        )

    def _integrated(
        self, mixture: Mixture, at: Predictors, split: Array
    ) -> tuple[Array, Array, Array]:
        """Latent nodes on both sides of ``split``, their responses and their probabilities."""
        low = mixture.centre - _REACH * mixture.spread
        high = mixture.centre + _REACH * mixture.spread
        split = np.clip(split, low, high)
        z = np.hstack([a + (b - a) * (_NODES + 1) / 2 for a, b in ((low, split), (split, high))])
        weights = np.hstack([(split - low) * _WEIGHTS, (high - split) * _WEIGHTS]) * np.exp(
            mixture.log_density(z)
        )
        return (
            z,
            self._across(self._marginal._quantile, z, at),
            weights / weights.sum(axis=1, keepdims=True),
        )

    @cached_property
    def _moments(self) -> Array:
        def compute(mixture: Mixture, at: Predictors, _: Array) -> Array:
            if summed := self._summed(mixture, at):
                y, weights = summed[0], np.diff(summed[1], prepend=0)
            else:
                _, y, weights = self._integrated(mixture, at, mixture.centre)
            mean = y[:, :1] + (weights * (y - y[:, :1])).sum(axis=1, keepdims=True)
            return np.hstack([mean, (weights * (y - mean) ** 2).sum(axis=1, keepdims=True)])

        return self._each(compute, self._table(0.0, False))

    def mean(self) -> pd.Series:
        """The mean of each new row."""
        return pd.Series(self._moments[:, 0], self._labels, copy=True)

    def var(self) -> pd.Series:
        """The variance of each new row."""
        return pd.Series(self._moments[:, 1], self._labels, copy=True)

    def cdf(self, y: Any) -> pd.Series | pd.DataFrame:
        """The probability of at most ``y``."""
        score = self._marginal._score_anywhere
        found = self._each(
            lambda mixture, at, y: mixture.cdf(self._across(score, y, at)), self._table(y)
        )
        return self._labelled(found, y)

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
        return self._labelled(-self._each(self._log_probability, self._table(y)), y)

    def _quantiles(self, q: Any) -> Array:
        levels = self._table(q, are_responses=False)
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError("q must lie strictly between 0 and 1.")
        return self._each(
            lambda mixture, at, q: self._across(self._marginal._quantile, mixture.quantile(q), at),
            levels,
        )

    def ppf(self, q: Any) -> pd.Series | pd.DataFrame:
        """The ``q``-quantile: the least value whose `cdf` reaches ``q``."""
        found = self._quantiles(q)
        levels = self._fit.specification.schema.levels
        return self._labelled(found if levels is None else np.array(levels)[found.astype(int)], q)

    def crps(self, y: Any) -> pd.Series | pd.DataFrame:
        """The continuous ranked probability score of ``y``. Smaller is better."""

        def compute(mixture: Mixture, at: Predictors, observed: Array) -> Array:
            if summed := self._summed(mixture, at):
                values, cdf = summed
                outside = np.maximum(values[:, :1] - observed, 0) + np.maximum(
                    observed - values[:, -1:] - 1, 0
                )
                return ((cdf - (observed <= values)) ** 2).sum(axis=1, keepdims=True) + outside
            # Twice the pinball loss, integrated over the quantile levels.
            z, values, weights = self._integrated(
                mixture, at, self._across(self._marginal._score_anywhere, observed, at)
            )
            losses = ((values > observed) - mixture.cdf(z)) * (values - observed)
            return 2 * (weights * losses).sum(axis=1, keepdims=True)

        return self._labelled(
            np.hstack([self._each(compute, column[:, None]) for column in self._table(y).T]), y
        )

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
        _messages.require_level(alpha)
        frame = self.ppf([[0.5, alpha / 2, 1 - alpha / 2]]).set_axis(
            ["median", "lower", "upper"], axis=1
        )
        frame.insert(0, "mean", self._moments[:, 0])
        frame.insert(1, "sd", np.sqrt(self._moments[:, 1]))
        return frame

    @np.errstate(all="ignore")
    def sample(self, n: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Draws of all the new rows, with their dependence on each other.

        New rows that are far apart in a long series, or in different clusters of a Vecchia
        approximation, are drawn independently.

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
        random = generator(rng)
        latent = np.empty((len(self._labels), _messages.require_count("n", n)))
        for near in self._near:
            latent[near.new - self._fit.nobs] = near.sample(n, random)
        values = self._across(self._marginal._quantile, latent, self._at)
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
        return plot_prediction(
            self._structure,
            response.name,
            observed,
            self._moments[:, 0],
            lambda: self._quantiles([FAN_LEVELS]),
            ticks,
            ax,
        )
