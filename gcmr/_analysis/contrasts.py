"""Contrasts among marginal means, adjusted for their number."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.uncertainty import Estimates
from .._support import messages
from .._support.confidence import t_quantile, two_sided_p
from .._support.types import Array
from .._tables import levels
from .largest_t import LargestT
from .tables import COLUMNS, Table, flat, with_level

_METHODS = ("pairwise", "control", "consecutive")
_MOST_CONTRASTS, _MOST_JOINT = 100_000, 5000


class MeanContrasts(Table):
    """Comparisons of marginal means. Made by :meth:`MarginalMeans.contrast`.

    It prints as its `summary_frame`.
    """

    def __init__(
        self, found: Estimates, index: pd.Index, families: Array, is_log: bool, adjust: str | None
    ) -> None:
        self._found, self._index, self._families = found, index, families
        self._is_log, self._adjust = is_log, adjust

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
            A ratio is tested, and has its interval built, on the log scale.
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
        return pd.DataFrame(table, flat(self._index), COLUMNS)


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
    def text(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return [" ".join(map(text, cell)) for cell in cells]


def _given_weights(method: Any, cells: pd.Index) -> tuple[Array, list[Any]]:
    if isinstance(method, Mapping):
        rows = {name: _given_weights(pd.DataFrame([own]), cells)[0] for name, own in method.items()}
        return np.vstack(list(rows.values())), list(rows)
    table = pd.DataFrame(method if np.ndim(method) == 2 else [method])
    is_by_level = not isinstance(table.index, pd.RangeIndex) and len(table) == len(cells)
    if is_by_level and (levels.match(list(map(str, table.index)), _names(cells)) >= 0).all():
        table = table.T
    weights = np.zeros((len(table), len(cells)))
    if not isinstance(table.columns, pd.RangeIndex):
        weights[:, _places(list(table.columns), cells, "The table of weights")] = table.fillna(0)
    elif table.shape[1] == len(cells):
        weights[:] = table
    else:
        raise ValueError(
            f"Each contrast has {table.shape[1]} weights, but there are {len(cells)} levels: "
            f"{messages.listing(_names(cells), 20)}."
        )
    if not np.isfinite(weights).all():
        raise ValueError("The weights of a contrast must be finite numbers.")
    return weights, list(table.index)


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
    if len(cells) * (len(cells) - 1) / 2 > _MOST_CONTRASTS:
        raise ValueError(f'{len(cells)} levels have too many pairs. Use method="control", or at=.')
    later, earlier = np.tril_indices(len(cells), -1)
    return later, earlier


def _require_adjustment(adjust: Any, count: int) -> None:
    from statsmodels.stats.multitest import multitest_alias

    if adjust not in (None, "single-step") and str(adjust).lower() not in multitest_alias:
        named = (name for name in multitest_alias if len(name) > 3)
        messages.require_choice("adjust", adjust, ("single-step", None, *named))
    if adjust == "single-step" and count > _MOST_JOINT:
        raise ValueError(f'{count} contrasts are too many for "single-step". Use adjust="holm".')


def contrasts_of(
    found: Estimates,
    index: pd.MultiIndex,
    n_by: int,
    categories: pd.Index | None,
    link: Any,
    method: Any,
    of: str,
    adjust: str | None,
    control: Any,
) -> MeanContrasts:
    """``found`` are the means at the ``index``, for any ``categories`` in turn."""
    messages.require_choice("of", of, ("link", "difference", "ratio"))
    if control is not None and not (isinstance(method, str) and method == "control"):
        raise ValueError('control= needs method="control".')
    size = int(np.prod(index.levshape[n_by:]))
    inner = [index.get_level_values(at)[:size] for at in range(n_by, index.nlevels)]
    cells = pd.MultiIndex.from_arrays(inner or [["overall"]])
    is_log = of == "ratio" or (of == "link" and link in ("log", "logit"))
    if isinstance(method, str):
        (later, earlier), names = _pairs(method, cells, control), _names(cells)
        weights = np.eye(size)[later] - np.eye(size)[earlier]
        sign = "/" if is_log else "-"
        labels = [f"{names[a]} {sign} {names[b]}" for a, b in zip(later, earlier, strict=True)]
    else:
        weights, labels = _given_weights(method, cells)
    _require_adjustment(adjust, len(weights))
    if of == "ratio":
        if np.any(found.values <= 0):
            raise ValueError('of="ratio" needs positive means. Use of="difference".')
        found = found.mapped(np.log(found.values), 1 / found.values)
    width = 1 if categories is None else len(categories)
    blocks = np.arange(len(found.values)).reshape(-1, size * width)
    parts = [found[rows].combined(np.kron(weights, np.eye(width))) for rows in blocks]
    if n_by:
        outer = [index.get_level_values(at)[::size] for at in range(n_by)]
        named = with_level(pd.MultiIndex.from_arrays(outer), labels, "contrast")
    else:
        named = pd.Index(labels, name="contrast")
    named = named if categories is None else with_level(named, categories, categories.name)
    places = np.arange(len(named))
    families = places // (len(weights) * width) * width + places % width
    return MeanContrasts(Estimates.joined(parts), named, families, is_log, adjust)
