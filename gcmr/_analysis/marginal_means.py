"""The table of marginal means that users hold."""

from typing import Any

import numpy as np
import pandas as pd

from .._fitting.specification import Specification
from .._fitting.uncertainty import Estimates
from .._inference.delta import linked_intervals
from .._report import estimates as plots
from .._support import messages
from .._support.confidence import t_quantile
from ..marginals._links import link_name, portable_link, resolve_link
from .contrasts import MeanContrasts, Scale, contrasts_of
from .scales import is_transformed, log_of_base
from .tables import Table, flat, with_level


class MarginalMeans(Table):
    """Means of the response at chosen levels, with their uncertainty from the parameters.

    Made by :meth:`GCMRResults.marginal_means`. It prints as its `summary_frame`.
    """

    # Whether the mean is the inverse link of the linear predictor, as it is not with a zero part.
    _is_linked = True
    _log_of_base: float | None = None  # if the response is a logarithm
    _is_transformed = False  # whether the formula has bent the response's scale
    _is_trend = False
    _memory_limit = np.inf

    def __init__(
        self,
        means: Estimates,
        latent: Estimates,
        index: pd.MultiIndex,
        n_by: int,
        response: Specification,
        trend: str | None,
        is_curve: bool,
        curve: "MarginalMeans | None",
    ) -> None:
        marginal, name = response.marginal, response.schema.response_name
        self._means, self._latent, self._index, self._n_by = means, latent, index, n_by
        self._is_curve, self._curve, self._is_trend = is_curve, curve, trend is not None
        self._memory_limit = response.memory_limit
        if trend is not None:
            is_linear = marginal._location_is_mean and link_name(marginal.link) == "identity"
            name = name if is_linear else f"the linear predictor of {name}"
            self._link, self._categories, self._title = (
                "identity",
                None,
                f"Slope of {name} in {trend}",
            )
            return
        self._link, self._title = portable_link(marginal.link), name
        self._categories = response.schema.levels if marginal._absorbs_intercept else None
        self._is_linked = marginal._location_is_mean or marginal._absorbs_intercept
        self._log_of_base, self._is_transformed = log_of_base(response), is_transformed(response)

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
        label = self._title if self._is_trend else "linear predictor" if linear else None
        columns = pd.Index(["estimate", "std err", "df", "lower", "upper"], name=label)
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
        of : {"link", "difference", "ratio", "linear"}
            ``"link"`` compares the means on the link's scale, and shows ratios or odds ratios under
            a log or logit link. ``"difference"`` and ``"ratio"`` compare the means themselves; for
            a response such as ``log(y)``, those are ratios of the geometric means of y.
            ``"linear"`` compares the linear predictors, which on a grid leaves out any zero part.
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
        messages.require_choice("of", of, ("link", "difference", "ratio", "linear"))
        categories = None
        if of in ("difference", "ratio") and self._categories:
            categories = pd.Index(self._categories, name=self._title)
        found, scale = self._means, Scale(False, "difference")
        if of != "difference":
            found, scale = self._logs() if of == "ratio" else self._on_link_scale(of == "linear")
        described = self._index, self._n_by, categories, scale
        return contrasts_of(found, *described, method, adjust, control, self._memory_limit)

    @np.errstate(all="ignore")
    def _on_link_scale(self, is_linear: bool) -> tuple[Estimates, Scale]:
        link, found, means = resolve_link(self._link), self._latent, self._means
        if not (self._is_linked or is_linear):
            found = means.mapped(link(means.values), link.deriv(means.values))
        labels = {"identity": "difference", "log": "ratio", "logit": "odds ratio"}
        name = link_name(link)
        label = labels.get(name, f"difference, {name} scale")
        label += ", by the linear predictor" * (is_linear and not self._is_linked)
        return found, Scale(name in ("log", "logit"), label)

    def _logs(self) -> tuple[Estimates, Scale]:
        means = self._means
        if self._log_of_base:
            found = means.mapped(self._log_of_base * means.values, self._log_of_base)
            return found, Scale(True, "ratio of geometric means")
        if self._is_transformed:
            raise ValueError(
                f"These are means of {self._title}, whose ratios are not those of the response "
                'itself. Use of="difference", or fit the response itself with a log link.'
            )
        if np.any(means.values <= 0):
            raise ValueError('of="ratio" needs positive means. Use of="difference".')
        return means.mapped(np.log(means.values), 1 / means.values), Scale(True, "ratio")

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
        title = f"Linear predictor of {self._title}" if linear and not self._is_trend else title
        along = min(self._n_by, self._index.nlevels - 1)
        return plots.plot_means(frame, along, self._is_curve, title, ax)
