"""The table of marginal means that users hold."""

from typing import Any

import numpy as np
import pandas as pd

from .._fitting.uncertainty import Estimates
from .._inference.delta import linked_intervals
from .._report import estimates as plots
from .._support.confidence import t_quantile
from ..marginals._links import resolve_link
from .contrasts import MeanContrasts, contrasts_of
from .tables import Table, flat, with_level


class MarginalMeans(Table):
    """Means of the response at chosen levels, with their uncertainty from the parameters.

    Made by :meth:`GCMRResults.marginal_means`. It prints as its `summary_frame`.
    """

    def __init__(
        self,
        means: Estimates,
        latent: Estimates,
        index: pd.MultiIndex,
        n_by: int,
        link: Any,
        categories: list[Any] | None,
        title: str,
        is_curve: bool,
        curve: "MarginalMeans | None",
    ) -> None:
        self._means, self._latent, self._index, self._n_by = means, latent, index, n_by
        self._link, self._categories, self._title = link, categories, title
        self._is_curve, self._curve = is_curve, curve

    def summary_frame(self, alpha: float = 0.05, linear: bool = False) -> pd.DataFrame:
        """The means with their errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level. Intervals are built on the link's scale.
        linear : bool, default False
            Whether to give the linear predictor: for an ordinal response, less the mean threshold.
            Otherwise, with ``over="rows"``, it is the link of the mean.

        Returns
        -------
        DataFrame
            ``estimate``, ``std err``, ``df``, ``lower`` and ``upper``. The levels of ``by`` are
            outermost. An ordinal response has the probability of each category, innermost.
        """
        found, index, link = self._means, self._index, self._link
        if linear:
            found, link = self._latent, "identity"
        elif self._categories:
            index, link = with_level(index, self._categories, self._title), "logit"
        values, errors, df = found.values, found.errors, found.df
        ends = linked_intervals(resolve_link(link), values, errors, t_quantile(alpha, df))
        columns = ["estimate", "std err", "df", "lower", "upper"]
        return pd.DataFrame(np.column_stack([values, errors, df, ends]), flat(index), columns)

    def contrast(
        self,
        method: Any = "pairwise",
        of: str = "link",
        adjust: str | None = "single-step",
        *,
        control: Any = None,
    ) -> MeanContrasts:
        """Compare the means, within each level of ``by``.

        Parameters
        ----------
        method : {"pairwise", "control", "consecutive"} or table, default "pairwise"
            Each later level less an earlier one, in the order 2-1, 3-1, 3-2, 4-1. A table of
            weights has a row for each contrast and a column for each level; it may be a dict of
            those rows.
        of : {"link", "difference", "ratio"}
            ``"link"`` compares linear predictors, and shows ratios or odds ratios under a log or
            logit link. With a zero part and ``over="grid"``, those are of the base distribution.
            The others compare the response's means.
        adjust : str or None, default "single-step"
            ``"single-step"`` refers the largest statistic in each level of ``by`` to its
            multivariate t, which under balance is Tukey's or Dunnett's test. Or a method of
            statsmodels' ``multipletests``, with Šidák's intervals for ``"sidak"`` and Bonferroni's
            for the rest.
        control : label, optional
            The level that ``"control"`` compares with. By default the first.

        Returns
        -------
        MeanContrasts
        """
        if of == "link" or not self._categories:
            categories = None
        else:
            categories = pd.Index(self._categories, name=self._title)
        found = self._latent if of == "link" else self._means
        described = self._index, self._n_by, categories, self._link
        return contrasts_of(found, *described, method, of, adjust, control)

    def plot(self, ax: Any = None, alpha: float = 0.05, linear: bool = False) -> Any:
        """Draw the means with their intervals: as points, or for a numeric factor as a band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.
        alpha, linear
            As for `summary_frame`.

        Returns
        -------
        matplotlib Figure
        """
        frame = (self._curve or self).summary_frame(alpha, linear)
        title = "Probability" if self._categories else self._title
        title = f"Linear predictor of {self._title}" if linear else title
        along = min(self._n_by, self._index.nlevels - 1)
        return plots.plot_means(frame, along, self._is_curve, title, ax)
