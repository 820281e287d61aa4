"""Marginal means and trends, as functions of the parameters."""

from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Covariates
from .._fitting.fit import Fit
from .._fitting.uncertainty import Estimates
from .._inference.delta import predicted
from .._prediction.marginal import reads_only_mean, require_possible_means
from .._support import messages
from .._support.types import Array
from .._tables.levels import as_index
from . import request
from .counterfactual import Counterfactual
from .grid import on_grid
from .marginal_means import MarginalMeans
from .variables import Settings, Shift, Variables

_MOST_ROWS = 2e9  # times the cells, for which over="rows" would take many minutes


@dataclass(frozen=True)
class _Means:
    """Of one response, with ``others`` at the values given."""

    fit: Fit
    variables: Variables
    others: Settings
    over: str

    @property
    def is_ordinal(self) -> bool:
        return self.fit.specification.marginal._absorbs_intercept

    @property
    def reads_only_mean(self) -> bool:
        return reads_only_mean(self.fit.specification.marginal, "mean")

    @property
    def parts(self) -> list[str]:
        return ["mean"] if self.reads_only_mean else list(self.variables.schema.terms)

    @property
    def shares(self) -> Array:
        weights = self.variables.weights
        weights = np.ones(len(self.variables.table)) if weights is None else weights
        return weights / weights.sum()

    def _worlds(self, cells: Settings) -> list[list[Any]]:
        """For each cell, the values to which the fitted rows are set in turn."""
        names, rest = [*cells, *self.others], list(product(*self.others.values()))
        return [
            [dict(zip(names, cell + each, strict=True)) for each in rest]
            for cell in product(*cells.values())
        ]

    def _linear(self, design: Array, offset: Array) -> Estimates:
        weights = np.zeros((len(design), len(self.fit.params)))
        weights[:, self.fit.specification.regression.stretches["mean"]] = design
        return self.fit.linear(weights, offset)

    def _predicted(
        self, covariates: Covariates, trials: Array | None, shares: Array | None = None
    ) -> Estimates:
        own = self.fit.params[self.fit.specification.regression.stretches["mean"]]
        eta = covariates.exog @ own + covariates.offset
        require_possible_means(self.fit.specification.marginal, eta, None)
        return predicted(self.fit, covariates, trials, "mean", shares)

    def _centred(self, latent: Estimates) -> Estimates:
        """An ordinal predictor has no origin of its own, so it is taken from the mean threshold."""
        if not self.is_ordinal:
            return latent
        cuts = 1.0 * self.fit.in_part("constants")
        centre = self.fit.linear(cuts[None] / cuts.sum())
        return replace(
            latent, values=latent.values - centre.values, slopes=latent.slopes - centre.slopes
        )

    def _mean_design(self, cells: Settings, shift: Shift) -> Array:
        """With the offset as a last column."""
        if self.over == "grid":
            found = on_grid(self.variables, cells, self.others, ["mean"], shift)
            return np.column_stack([found.exog, found.offset])

        def average(values: Any) -> Array:
            found = Counterfactual(self.variables, values, shift).covariates(["mean"])
            return np.append(self.shares @ found.exog, self.shares @ found.offset)

        return np.array([np.mean(list(map(average, own)), axis=0) for own in self._worlds(cells)])

    def trends(self, cells: Settings, name: str) -> Estimates:
        down, up, width = request.shifts(self.variables, name)
        change = (self._mean_design(cells, up) - self._mean_design(cells, down)) / width
        return self._linear(change[:, :-1], change[:, -1])

    def _on_grid(self, cells: Settings) -> tuple[Estimates, Estimates]:
        covariates = on_grid(self.variables, cells, self.others, self.parts)
        trials = self.variables.design.response.trials
        if trials is not None:
            trials = np.full(len(covariates.offset), np.round(self.shares @ trials))
        if not self.reads_only_mean and self.fit.specification.regression.implied:
            features = [
                np.mean(
                    [
                        self.shares @ Counterfactual(self.variables, each).variance_features()
                        for each in own
                    ],
                    axis=0,
                )
                for own in self._worlds(cells)
            ]
            covariates = replace(covariates, variance=np.array(features))
        latent = self._centred(self._linear(covariates.exog, covariates.offset))
        return self._predicted(covariates, trials), latent

    def _of_world(self, values: Any) -> Estimates:
        """The rows' average mean, or those of the categories; and their average predictor."""
        world = Counterfactual(self.variables, values)
        covariates, shares = world.covariates(self.parts), self.shares
        if not self.reads_only_mean:
            covariates = replace(covariates, variance=world.variance_features())
        mean = self._predicted(covariates, self.variables.design.response.trials, shares)
        latent = self._linear(shares[None] @ covariates.exog, shares @ covariates.offset)
        return Estimates.joined([mean, self._centred(latent)])

    def _over_rows(self, cells: Settings) -> tuple[Estimates, Estimates]:
        found = []
        for own in self._worlds(cells):
            each = list(map(self._of_world, own))
            weights = np.tile(np.eye(len(each[0].values)), len(each)) / len(each)
            found.append(Estimates.joined(each).combined(weights))
        means = Estimates.joined([each[:-1] for each in found])
        if self.is_ordinal:
            return means, Estimates.joined([each[-1:] for each in found])
        link = self.fit.specification.marginal.link
        return means, means.mapped(link(means.values), link.deriv(means.values))

    @np.errstate(all="ignore")
    def of(self, cells: Settings, slope: str | None) -> tuple[Estimates, Estimates]:
        """On the response's scale, and on the link's."""
        n_cells, n_rows = prod(map(len, cells.values())), len(self.variables.table)
        self.variables.require_memory(n_cells, "The table of means")
        n_worlds = n_cells * prod(map(len, self.others.values()))
        if self.over == "rows" and n_worlds * max(n_rows, 1e4) > _MOST_ROWS:
            raise ValueError(
                f'over="rows" would predict {n_rows:,} rows {n_worlds:,} times. Choose fewer '
                'values with at=, or use over="grid".'
            )
        if slope is not None:
            means = latent = self.trends(cells, slope)
        else:
            means, latent = (self._on_grid if self.over == "grid" else self._over_rows)(cells)
        width = len(means.values) // n_cells
        is_lost = ~np.isfinite(latent.values) | latent.is_infinite
        is_lost |= ~np.isfinite(means.values.reshape(n_cells, -1)).all(axis=1)
        return (
            replace(means, values=np.where(is_lost.repeat(width), np.nan, means.values)),
            replace(latent, values=np.where(is_lost, np.nan, latent.values)),
        )


def _index(cells: Settings) -> pd.MultiIndex:
    values = [as_index(own).infer_objects() for own in cells.values()] or [pd.Index(["overall"])]
    return pd.MultiIndex.from_product(values, names=list(cells) or None)


def _warn_of_lost(index: pd.MultiIndex, latent: Estimates) -> None:
    if (is_lost := np.isnan(latent.values)).any():
        cells = [cell if len(cell) > 1 else cell[0] for cell in index[is_lost]]
        cause = "a term has no value there, as for a combination of levels that no row has"
        if latent.is_infinite.any():
            cause = "a coefficient is on the boundary, as when a level has no events"
        messages.warn(
            f"The means for {messages.listing(cells)} cannot be estimated, and are NaN: {cause}. "
            "Leave those values out with at=, or merge levels.",
            UserWarning,
        )


def marginal_means(
    whole: Fit, factor: Any, by: Any, at: Any, over: str, slope: Any, response: str | None
) -> MarginalMeans:
    messages.require_choice("over", over, ("grid", "rows"))
    fit = whole.response(response)
    fit.require("marginal_means")
    variables = Variables(fit.specification)
    factors, groups = (
        request.column_names(variables, *pair) for pair in ((factor, "factor"), (by, "by"))
    )
    chosen = request.chosen_values(variables, at)
    trend = None if slope is None else request.column_names(variables, [slope], "slope")[0]
    cells = request.cells_of(variables, factors, groups, chosen)
    variables.require_settable([*cells, *chosen, *([trend] if trend else [])], over == "grid")
    means = _Means(fit, variables, {n: own for n, own in chosen.items() if n not in cells}, over)

    def table(own: Settings, curve: MarginalMeans | None = None) -> MarginalMeans:
        return MarginalMeans(
            *means.of(own, trend),
            _index(own),
            n_by=len(groups),
            response=fit.specification,
            trend=trend,
            is_curve=bool(factors)
            and variables.levels(factors[0]) is None
            and len(own[factors[0]]) > 2,
            curve=curve,
        )

    fine = None
    if factors and variables.levels(first := factors[0]) is None and first not in chosen:
        values = request.fine_values(variables, first)
        fine = table({**cells, first: values}) if 2 < len(cells[first]) < len(values) else None
    found = table(cells, fine)
    _warn_of_lost(found._index, found._latent)
    return found
