"""Contrasts among marginal means, adjusted for their number."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._fitting.uncertainty import Estimates
from .._support import limits, messages
from .._support.confidence import t_quantile, two_sided_p
from .._support.types import Array
from .._tables import frames, levels
from .largest_t import LargestT
from .tables import COLUMNS, Table, flat, with_level

_METHODS = ("pairwise", "control", "consecutive")
_COPIES = 4  # of the weights and of the contrasts' slopes, while they are combined


class Scale(NamedTuple):
    """On which some means are compared."""

    is_log: bool  # whether their differences are shown as ratios
    label: str


class MeanContrasts(Table):
    """Comparisons of marginal means. Made by :meth:`MarginalMeans.contrast`.

    It prints as its `summary_frame`.
    """

    _label: str | None = None

    def __init__(
        self, found: Estimates, index: pd.Index, families: Array, scale: Scale, adjust: str | None
    ) -> None:
        self._found, self._index, self._families = found, index, families
        self._is_log, self._label, self._adjust = scale.is_log, scale.label, adjust

    def _adjusted(self, found: Estimates, alpha: float) -> tuple[Array, Array]:
        """The p-values of one family, and how many errors its intervals reach."""
        statistics, df, count = found.values / found.errors, found.df, len(found.values)
        if self._adjust is None or count == 1:
            return two_sided_p(statistics, df), t_quantile(alpha, df)
        if self._adjust == "single-step":
            largest = LargestT(found.roots)
            return largest.tail(statistics, df), largest.critical_values(alpha, df)
        from statsmodels.stats.multitest import multipletests

        level = (
            1 - (1 - alpha) ** (1 / count)
            if self._adjust.lower() in ("s", "sidak")
            else alpha / count
        )
        pvalues = multipletests(two_sided_p(statistics, df), alpha, self._adjust)[1]
        return pvalues, t_quantile(level, df)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The contrasts with their tests and simultaneous intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level, of all the intervals in a level of ``by`` together.

        Returns
        -------
        DataFrame
            ``estimate``, ``std err``, ``df``, ``statistic``, ``pvalue``, ``lower`` and ``upper``.
            The corner says what kind of contrast they are. A ratio is tested, and has its interval
            built, on the log scale.
        """
        messages.require_level(alpha)
        values, errors = self._found.values, self._found.errors
        pvalues, reach = np.full((2, len(values)), np.nan)
        for family in np.unique(self._families[errors > 0]):
            own = np.flatnonzero((self._families == family) & (errors > 0))
            pvalues[own], reach[own] = self._adjusted(self._found[own], alpha)
        statistics = values / np.where(errors > 0, errors, np.nan)
        ends = values[:, None] + np.outer(reach * errors, [-1, 1])
        if self._is_log:
            values, errors, ends = np.exp(values), np.exp(values) * errors, np.exp(ends)
        table = np.column_stack([values, errors, self._found.df, statistics, pvalues, ends])
        return pd.DataFrame(table, flat(self._index), pd.Index(COLUMNS, name=self._label))


def _places(given: list[Any], cells: pd.Index, what: str) -> Array:
    names = _names(cells)
    found = levels.match(given, list(cells) if cells.nlevels > 1 else flat(cells))
    found = np.where(found < 0, levels.match(given, names), found)
    if found.min() < 0:
        odd = given[found.argmin()]
        raise ValueError(
            f"{what} names {odd!r}, which is no level of the means."
            f"{messages.suggestion(odd, names)} Those are {messages.listing(names, 20)}."
        )
    return found


def _names(cells: pd.Index) -> list[str]:
    parts = (messages.distinct_texts(cells.get_level_values(at), 6) for at in range(cells.nlevels))
    return list(map(" ".join, zip(*parts, strict=True)))


def _are_labelled(labels: pd.Index, cells: pd.Index) -> bool:
    """Whether some weights go by their labels. pandas calls those that have none 0, 1, ..."""
    if not frames.is_numbered(labels):
        return True
    places = levels.match(labels, flat(cells))
    if len(labels) == len(cells) and places.min() >= 0 and np.any(np.diff(places) < 0):
        raise ValueError(
            "The weights are labelled 0, 1, ... and the means have those levels in another order "
            f"({messages.listing(_names(cells))}), so they could be meant by label or by position. "
            "Give a dict for the first, or a list for the second."
        )
    return len(labels) != len(cells) and bool(places.min() >= 0)


def _weights_of(given: Any, cells: pd.Index) -> Array:
    """One contrast's, from a dict or a Series by level, or from a list in the levels' order."""
    is_series = isinstance(given, pd.Series)
    if isinstance(given, Mapping) or (is_series and _are_labelled(given.index, cells)):
        weights, (labels, values) = np.zeros(len(cells)), zip(*given.items(), strict=True)
        places = _places(list(labels), cells, "The table of weights")
        weights[places] = pd.Series(values).fillna(0)
    else:
        weights = np.array(given, float)
    if weights.shape != (len(cells),):
        raise ValueError(
            f"Each contrast has {weights.size} weights, but there are {len(cells)} levels: "
            f"{messages.listing(_names(cells), 20)}."
        )
    if not np.isfinite(weights).all():
        raise ValueError("The weights of a contrast must be finite numbers.")
    return weights


def _given_contrasts(method: Any, cells: pd.Index) -> dict[Any, Any]:
    """The weights of each, by its name."""
    if isinstance(method, Mapping):
        return dict(method)
    if isinstance(method, pd.DataFrame):
        is_by_level = not frames.is_numbered(method.index) and len(method) == len(cells)
        if is_by_level and (levels.match(list(map(str, method.index)), _names(cells)) >= 0).all():
            method = method.T
        if not method.index.is_unique:
            raise ValueError("The table of weights repeats a name. Give each contrast its own.")
        return dict(method.iterrows())
    if isinstance(method, pd.Series):
        return {0 if method.name is None else method.name: method}
    return dict(enumerate([method] if np.isscalar(method[0]) else method))


def _pairs(method: str, cells: pd.Index, control: Any) -> tuple[Array, Array]:
    """The later and the earlier level of each."""
    messages.require_choice("method", method, _METHODS)
    every = np.arange(len(cells))
    if len(cells) < 2:
        raise ValueError("There is one mean, so there is nothing to compare. Name a factor.")
    if method == "control":
        first = 0 if control is None else _places([control], cells, "control")[0]
        return np.delete(every, first), np.full(len(cells) - 1, first)
    if method == "consecutive":
        return every[1:], every[:-1]
    if len(cells) * (len(cells) - 1) / 2 > limits.CONTRASTS:
        raise ValueError(
            f"{len(cells)} levels have too many pairs, above the limit of {limits.CONTRASTS:,} "
            'contrasts. Use method="control", or at=.'
        )
    later, earlier = np.tril_indices(len(cells), -1)
    return later, earlier


def _require_adjustment(adjust: Any, count: int) -> None:
    from statsmodels.stats.multitest import multitest_alias

    if adjust not in (None, "single-step") and str(adjust).lower() not in multitest_alias:
        named = (name for name in multitest_alias if len(name) > 3)
        messages.require_choice("adjust", adjust, ("single-step", None, *named))
    if adjust == "single-step" and count > limits.JOINT_CONTRASTS:
        raise ValueError(
            f'{count} contrasts are too many for "single-step", whose limit is '
            f'{limits.JOINT_CONTRASTS:,}. Use adjust="holm".'
        )


def contrasts_of(
    found: Estimates,
    index: pd.MultiIndex,
    n_by: int,
    categories: pd.Index | None,
    scale: Scale,
    method: Any,
    adjust: str | None,
    control: Any,
    memory_limit: float,
) -> MeanContrasts:
    """``found`` are the means on the ``scale`` at the ``index``, for any ``categories`` in turn."""
    if control is not None and not (isinstance(method, str) and method == "control"):
        raise ValueError('control= needs method="control".')
    size = int(np.prod(index.levshape[n_by:]))
    inner = [index.get_level_values(at)[:size] for at in range(n_by, index.nlevels)]
    cells = pd.MultiIndex.from_arrays(inner or [["overall"]])
    width = 1 if categories is None else len(categories)
    blocks = np.arange(len(found.values)).reshape(-1, size * width)

    def require_room(count: int) -> None:
        _require_adjustment(adjust, count)
        total, remedy = count * width * len(blocks), "Compare fewer levels, with at="
        limits.require("The number of contrasts", total, limits.CONTRASTS, remedy)
        entries = count * width * size * width + total * found.slopes.shape[1]
        limits.require_memory(f"{total:,} contrasts", _COPIES * entries, memory_limit, remedy)

    if isinstance(method, str):
        (later, earlier), names = _pairs(method, cells, control), _names(cells)
        require_room(len(later))
        weights, every = np.zeros((len(later), size)), np.arange(len(later))
        weights[every, later], weights[every, earlier] = 1, -1
        sign = "/" if scale.is_log else "-"
        labels = [f"{names[a]} {sign} {names[b]}" for a, b in zip(later, earlier, strict=True)]
    else:
        labels = list(given := _given_contrasts(method, cells))
        require_room(len(labels))
        weights = np.array([_weights_of(own, cells) for own in given.values()])
    parts = [found[rows].combined(np.kron(weights, np.eye(width))) for rows in blocks]
    if n_by:
        outer = [index.get_level_values(at)[::size] for at in range(n_by)]
        named = with_level(pd.MultiIndex.from_arrays(outer), labels, "contrast")
    else:
        named = pd.Index(labels, name="contrast")
    named = named if categories is None else with_level(named, categories, categories.name)
    places = np.arange(len(named))
    families = places // (len(weights) * width) * width + places % width
    return MeanContrasts(Estimates.joined(parts), named, families, scale, adjust)
