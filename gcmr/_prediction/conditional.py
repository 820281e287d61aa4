"""The distribution of new responses given the observed ones: forecasts, kriging and gaps."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._report.plots import FAN_LEVELS, plot_prediction
from .._storage import records
from .._support import messages
from .._support.resources import fresh_generator, serial_blas
from .._support.types import Array, Seed
from .._tables.levels import match
from ..correlations import Correlation
from ..marginals._rows import Predictors
from .given_divisor import GivenDivisor
from .joint_draws import joint_draws, separate_draws
from .latent_mixture import Mixture
from .posterior import default_draws, parameter_draws
from .response_mixture import ResponseMixture
from .scenarios import Scenario, choices, scenarios_of
from .sensitivity import is_uncertainty_noticeable
from .simulation import as_recorded, require_room_for_draws
from .targets import fitted_target, new_target

_CELLS_AT_ONCE = 2**15  # rows times components
_ROWS_AT_ONCE = 1024
LEFT_OUT = "each fitted row"  # in place of the new rows


class ConditionalPrediction:
    """The distribution of each new row given the observed responses.

    Made by :meth:`GCMRResults.predict_conditional`, and for the fitted rows by
    :meth:`GCMRResults.leave_one_out`. An argument ``y`` or ``q`` is one value, one
    for each new row, or a 2-D array with a row for each new row or a single row for them all. The
    result is a Series, or for a 2-D argument a DataFrame. Binomial responses count successes.
    Ordinal and labelled responses are given and returned as their labels. Labels that are not
    numbers count 0, 1, ... in moments and in `crps`.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        fit: Fit,
        new: Any,
        by_row: dict[str, Any],
        correlation: Correlation | None,
        response: str | None = None,
        parameter_uncertainty: bool | None = False,
    ) -> None:
        name = fit.specification.response_name(response)
        if parameter_uncertainty is None and fit.specification.design.is_of_old_file:
            parameter_uncertainty = False  # a saved fit keeps its numbers
        if isinstance(new, str) and new == LEFT_OUT:
            self._target = fitted_target(fit, name)
        else:
            self._target, frame = new_target(fit, name, new, by_row, correlation)
            new = frame.copy()
        self._arguments = {
            "fit": fit,
            "new": new,
            "by_row": by_row,
            "correlation": correlation,
            "response": response,
            "parameter_uncertainty": parameter_uncertainty,
        }
        self._specification = fit.specification.responses[name]
        self._labels, self._marginal = self._target.labels, self._specification.marginal
        if fit.specification.options.copula == "t":
            self._marginal = GivenDivisor(self._marginal)
        with serial_blas:
            draws = parameter_draws(fit) if parameter_uncertainty else None
            self._scenarios = scenarios_of(self._target, draws)
            if parameter_uncertainty is None and is_uncertainty_noticeable(
                self._target, self._scenarios, self._each
            ):
                self._scenarios = scenarios_of(self._target, default_draws(fit))

    def __getstate__(self) -> dict[str, Any]:
        return records.store(**self._arguments)

    def __setstate__(self, state: dict[str, Any]) -> None:
        ConditionalPrediction.__init__(self, **records.restore(state))

    @np.errstate(all="ignore")
    def _each(
        self,
        compute: Callable[..., Array],
        *arguments: Array,
        scenarios: list[Scenario] | None = None,
    ) -> Array:
        """Apply a method of `ResponseMixture` to batches of the rows and of its 2-D arguments."""
        batches, results, scenarios = [], [], scenarios or self._scenarios
        for parts in zip(*(scenario.parts for scenario in scenarios), strict=True):
            size = max(1, _CELLS_AT_ONCE // (len(parts) * len(parts[0].weights)))
            for first in range(0, len(parts[0].new), min(size, _ROWS_AT_ONCE)):
                batch = slice(first, first + min(size, _ROWS_AT_ONCE))
                rows = parts[0].new[batch] - self._target.places[0]
                mixture = ResponseMixture(
                    Mixture(parts, batch),
                    self._marginal,
                    Predictors.joined([scenario.at[rows] for scenario in scenarios]),
                    np.array([scenario.shares[rows] for scenario in scenarios]),
                    self._specification.schema.scores,
                )
                batches.append(rows)
                results.append(compute(mixture, *(values[rows] for values in arguments)))
        return np.vstack(results)[np.argsort(np.concatenate(batches))]

    def _table(self, values: Any, are_responses: bool = True) -> Array:
        levels = self._specification.schema.levels
        shape = np.shape(values)
        is_labelled = isinstance(values, pd.Series) and self._labels.is_unique
        if is_labelled and set(values.index) == set(self._labels):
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
        """The probability of ``y``, for a discrete response or at a zero or one that has mass."""
        if not (self._marginal.discrete or np.all(self._marginal._is_atom(self._table(y)))):
            raise ValueError("The response is continuous. Use pdf.")
        return np.exp(-self.log_score(y))

    def pdf(self, y: Any) -> pd.Series | pd.DataFrame:
        """The density at ``y``, for a continuous response; or the mass of a zero or one."""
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
        levels = self._specification.schema.levels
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

        Rows that were left out in turn are drawn independently.

        Parameters
        ----------
        n : int, default 1
            How many.
        rng : int or numpy.random.Generator, optional
            The seed. Without one, every call gives new draws.

        Returns
        -------
        DataFrame
            One column for each draw.
        """
        target, count, random = self._target, messages.require_count("n", n), fresh_generator(rng)
        require_room_for_draws(target.fit.specification, len(self._labels), count)
        groups = target.fit.specification.divisor_groups(target.structure)[target.places]
        is_new = bool(target.structure.layout.n_new)
        chosen = choices(self._scenarios, groups if is_new else target.places, count, random)
        values = np.empty(chosen.shape)
        for index in np.unique(chosen):
            scenario, (rows, columns) = self._scenarios[index], np.nonzero(chosen == index)
            turns = np.cumsum(chosen == index, axis=1)[rows, columns] - 1
            with serial_blas:
                draw = joint_draws if is_new else separate_draws
                latent = draw(scenario.parts, scenario.bounds, turns.max() + 1, random)  # type: ignore[arg-type]
            values[rows, columns] = self._marginal._quantile(latent[rows, turns], scenario.at[rows])
        return as_recorded(
            values, self._specification.schema.levels, self._marginal.discrete, self._labels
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
        response, target = self._specification.design.response, self._target
        observed = response.recorded if response.trials is None else response.values
        ticks, scores = self._specification.schema.time_scale, self._specification.schema.scores

        def scored(values: Array) -> Array:
            return values if scores is None else scores[values.astype(int)]

        is_alone = target.structure.layout.n_new and not target.fit.is_joint
        return plot_prediction(
            target.structure if is_alone else None,
            response.name,
            scored(observed),
            self._moments[:, 0],
            lambda: scored(self._quantiles([FAN_LEVELS])),
            ticks,
            ax,
        )
