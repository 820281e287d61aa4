"""Marginal predictions with their standard errors and confidence intervals."""

from typing import Any

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._prediction.marginal import Request
from .._prediction.targets import keywords_of
from .._storage.records import StoredAttributes
from .._support.confidence import t_quantile
from .._support.types import Array
from .._tables import frames
from ..marginals._links import portable_link, resolve_link
from .delta import linked_intervals, predicted


class PredictionResults(StoredAttributes):
    """A marginal quantity with its uncertainty from the parameters.

    Made by :meth:`GCMRResults.get_prediction`.

    Attributes
    ----------
    predicted, se : ndarray
        The quantity and its delta-method standard error. For an ordinal mean they run over the
        categories of each row in turn.
    row_labels : Index
        Their labels.
    """

    _df: Array | float = np.inf  # files of format version 1 have none
    _name: str | None = None

    def __init__(
        self, fit: Fit, request: Request, average: bool, weights: Any, row_labels: Any
    ) -> None:
        complete, arguments = request.complete, (request.covariates, request.trials, request.which)
        has_levels = request.which == "mean" and request.regression.marginal._absorbs_intercept
        width = len(request.levels or ()) if has_levels else 1
        table = np.full((3, 1 if average else len(complete), width), np.nan)
        if complete.all() if average else complete.any():
            shares = np.ones(len(complete)) if weights is None else np.asarray(weights, float)
            if average and shares.shape != complete.shape:
                raise ValueError(
                    f"agg_weights must have one value for each of {len(complete)} rows."
                )
            found = predicted(fit, *arguments, shares / shares.sum() if average else None)
            own = np.reshape([found.values, found.errors, found.df], (3, -1, width))
            table[:, slice(None) if average else complete] = own
        self._name = request.name
        self.predicted, self.se, df = table.reshape(3, -1)
        labels = request.labels if row_labels is None else pd.Index(row_labels)
        self.row_labels = pd.RangeIndex(1) if average else labels
        self._scale = {"linear": "identity", "zero": "logit"}.get(request.which, "log")
        if request.which == "dispersion" and request.regression.marginal._least_dispersion:
            self._scale = "identity"
        is_mean = request.which in ("mean", "linear", "mean-nonzero") and not has_levels
        self._df = np.where(is_mean & ~np.isnan(df), df, np.inf)
        if has_levels:
            self.row_labels = pd.MultiIndex.from_product(
                [self.row_labels.to_flat_index(), request.levels]
            )
            self._scale = "logit"
        elif request.which == "mean":
            self._scale = portable_link(request.regression.marginal.link)

    @property
    def predicted_mean(self) -> Array:
        """``predicted``, by the name that statsmodels' GLM gives it."""
        return self.predicted

    @property
    def se_mean(self) -> Array:
        """``se``, by the name that statsmodels' GLM gives it."""
        return self.se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Wald intervals built on the link or log scale, so that they respect the quantity's range.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        ndarray
            Lower and upper ends, in two columns.
        """
        reach = t_quantile(alpha, self._df)
        return linked_intervals(resolve_link(self._scale), self.predicted, self.se, reach)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            With columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        columns = pd.Index(["predicted", "se", "ci_lower", "ci_upper"], name=self._name)
        return pd.DataFrame(values, self.row_labels, columns)


def get_prediction(
    fit: Fit,
    response: str | None,
    what: tuple[Any, str, bool],
    by_row: dict[str, Any],
    row_labels: Any,
    average: bool,
    weights: Any,
) -> PredictionResults:
    """``what`` is the rows, the quantity, and whether the rows need the formula."""
    name = fit.specification.response_name(response)
    own = fit.specification.responses[name]
    request = Request(own, *what, **keywords_of(fit.specification, name, by_row))
    request.check(fit.responses[name].params)
    if isinstance(weights, pd.Series):
        rows = pd.DataFrame(index=request.labels)
        weights = frames.by_row(weights, rows, "agg_weights", np.ones(len(rows), bool))
    if what[0] is None and weights is None:
        weights = own.design.weights
    return PredictionResults(fit.responses[name], request, average, weights, row_labels)
