"""Pictures of estimates with their intervals: marginal means, predicted effects and smooths."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.graphics.utils import create_mpl_ax, create_mpl_fig

from .._support.messages import distinct_texts
from .plots import literal

_MOST_LABELS = 40
_MOST_IN_LEGEND = 20


def _texts(values: Sequence[Any]) -> list[str]:
    return list(map(literal, distinct_texts(values, 4)))


def plot_means(frame: pd.DataFrame, along: int, is_curve: bool, title: str, ax: Any) -> Any:
    """Against one level of the index, with a colour for each combination of the others."""
    is_new, (figure, ax), index = ax is None, create_mpl_ax(ax), frame.index
    others = [index.get_level_values(at) for at in range(index.nlevels) if at != along]
    series, labels = pd.factorize(pd.Series(list(zip(*others, strict=True)) or [()] * len(index)))
    x = index.get_level_values(along)
    places, ticks = pd.factorize(x)
    parts = [_texts(own) for own in zip(*labels, strict=True)]
    for at in range(len(labels)):
        own, name = frame[series == at], ", ".join(texts[at] for texts in parts)
        if is_curve:
            order = np.argsort(x[series == at])
            where, own = x[series == at][order], own.iloc[order]
            (line,) = ax.plot(where, own["estimate"], label=name)
            ax.fill_between(
                where, own["lower"], own["upper"], color=line.get_color(), alpha=0.2, lw=0
            )
        else:
            where = places[series == at] + min(0.12, 0.6 / len(labels)) * (
                at - (len(labels) - 1) / 2
            )
            (line,) = ax.plot(where, own["estimate"], "o", label=name)
            ax.vlines(where, own["lower"], own["upper"], color=line.get_color())
    if not is_curve:
        every = 1 + len(ticks) // _MOST_LABELS
        names = _texts(ticks)[::every]
        ax.set_xticks(
            np.arange(len(ticks))[::every], names, rotation=90 * (len("".join(names)) > 60)
        )
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    if others and len(labels) <= _MOST_IN_LEGEND:
        heading = literal(", ".join(str(each.name) for each in others))
        ax.legend(title=heading, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel=literal(x.name or ""), ylabel=literal(title))
    if is_new:
        figure.tight_layout()
    return figure


def plot_effects(frame: pd.DataFrame, term: str, fig: Any, figsize: Any) -> Any:
    """A panel for each effect, with the levels in the order of the first."""
    effects = frame.index.get_level_values("effect").unique()
    order = frame.xs(effects[0], level="effect")["estimate"].sort_values(kind="stable").index
    is_labelled = len(order) <= _MOST_LABELS
    size = 2 + 3.5 * len(effects), max(1.5 + 0.2 * len(order), 3) if is_labelled else 5
    figure = create_mpl_fig(fig, figsize or size)
    axes = figure.subplots(1, len(effects), sharey=True, squeeze=False)[0]
    for ax, effect in zip(axes, effects, strict=True):
        own, places = frame.xs(effect, level="effect").reindex(order), np.arange(len(order))
        is_dense = len(order) > 2000
        ax.axvline(0, color="0.6", linewidth=0.8)
        style = {"color": "#9ecae1", "linewidth": 2 if is_labelled else 1, "rasterized": is_dense}
        ax.hlines(places, own["lower"], own["upper"], **style)
        size_of_dots = 4 if is_labelled else 1.5
        ax.plot(own["estimate"], places, "o", color="#08306b", ms=size_of_dots, rasterized=is_dense)
        ax.set_xlabel("Change in the mean" if effect == "mean" else literal(effect))
    if is_labelled:
        axes[0].set_yticks(np.arange(len(order)), _texts(order))
    axes[0].set_ylabel(literal(term) + ", by rank" * (not is_labelled))
    figure.tight_layout()
    return figure


@dataclass(frozen=True)
class Picture:
    """What a panel shows of a curve."""

    title: str
    x_name: str
    edf: float
    band: pd.DataFrame  # estimate, lower and upper, by x
    residuals: pd.Series | None  # by x


def plot_smooths(pictures: list[Picture], fig: Any, figsize: Any) -> Any:
    """A panel for each curve."""
    n_columns = min(len(pictures), 2 if len(pictures) == 4 else 3)
    n_rows = -(-len(pictures) // n_columns)
    figure = create_mpl_fig(fig, figsize or (1 + 4 * n_columns, 3.6 * n_rows))
    for at, picture in enumerate(pictures):
        ax, band, residuals = (
            figure.add_subplot(n_rows, n_columns, at + 1),
            picture.band,
            picture.residuals,
        )
        ax.axhline(0, color="0.6", linewidth=0.8)
        if residuals is not None:
            style = {"ms": 3 if len(residuals) < 500 else 1, "rasterized": len(residuals) > 2000}
            ax.plot(residuals.index, residuals, ".", color="0.55", zorder=0.5, **style)
        ax.fill_between(band.index, band["lower"], band["upper"], color="#9ecae1", alpha=0.7, lw=0)
        ax.plot(band.index, band["estimate"], color="#08306b")
        if isinstance(band.index, pd.DatetimeIndex):
            from matplotlib.dates import ConciseDateFormatter

            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set_title(literal(f"{picture.title}, edf {picture.edf:.1f}"), fontsize="medium")
        ax.set(xlabel=literal(picture.x_name), ylabel="Linear predictor" * (at % n_columns == 0))
    figure.tight_layout()
    return figure
