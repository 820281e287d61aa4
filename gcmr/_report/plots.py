"""Pictures of profiles, predictions and samplers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.graphics.utils import create_mpl_ax

from .._design.time_scale import TimeScale
from .._structures.geometry import geometry, line_of, spatial_part
from .._structures.structure import Structure
from .._support.types import Array

FAN_LEVELS = [0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975]
_MEAN = {"color": "#08306b", "markersize": 4, "label": "Mean"}
_FAN_COLOURS = {"95%": "#c6dbef", "80%": "#9ecae1", "50%": "#4292c6"}


def literal(name: Any) -> str:
    """matplotlib would read text between dollar signs as mathematics."""
    return str(name).replace("$", r"\$")


def map_of(structure: Structure) -> tuple[Array, list[str]] | None:
    """Two coordinates for each row and their names, where the structure has them."""
    sites: Any = getattr(spatial_part(structure), "sites", None)
    if not hasattr(sites, "coords") or sites.coords.shape[1] < 2:
        return None
    return sites.coords[:, :2], [literal(name) for name in sites.names[:2]]


def draw_map(
    ax: Any, coords: Array, names: list[str], values: Array, label: str, **style: Any
) -> None:
    (east, column), (north, row) = (np.unique(x, return_inverse=True) for x in coords.T)
    fills_grid = len(east) * len(north) == len(np.unique(coords, axis=0)) == len(values)
    if fills_grid and min(len(east), len(north)) > 1:
        grid = np.empty((len(north), len(east)))
        grid[row, column] = values
        shown = ax.pcolormesh(east, north, grid, **style)
    else:
        size = np.clip(2e4 / len(values), 2, 70)
        shown = ax.scatter(
            *coords.T, c=values, s=size, linewidths=0.3 * (size > 30), edgecolors="0.5", **style
        )
    ax.figure.colorbar(shown, ax=ax, label=label)
    ax.set(xlabel=names[0], ylabel=names[1])
    ax.set_aspect("equal", adjustable="datalim")


def plot_profile(
    frame: pd.DataFrame, cutoff: float, crossings: Sequence[float], alpha: float, ax: Any
) -> Any:
    figure, ax = create_mpl_ax(ax)
    ax.plot(frame.iloc[:, 0], frame["lr_statistic"], marker=".")
    ax.axhline(cutoff, color="0.4", linestyle="--", label=f"{100 * (1 - alpha):g}% cutoff")
    ax.vlines(crossings, 0, cutoff, color="0.4", linestyle=":")
    ax.set(
        xlabel=literal(frame.columns[0]),
        ylabel="Likelihood-ratio statistic",
        title="Profile likelihood",
    )
    ax.set_ylim(0, max(2 * cutoff, 7))
    ax.legend(loc="upper center")
    return figure


def _draw_fan(ax: Any, x: Array, quantiles: Array, as_bands: bool) -> None:
    for index, (level, colour) in enumerate(_FAN_COLOURS.items()):
        low, high = quantiles[:, index], quantiles[:, -1 - index]
        if as_bands:
            ax.fill_between(x, low, high, color=colour, label=level, linewidth=0)
        else:
            ax.vlines(x, low, high, color=colour, label=level, linewidth=3 + index)


def plot_prediction(
    structure: Structure | None,
    name: str,
    observed: Array,
    means: Array,
    quantiles: Callable[[], Array],
    scale: TimeScale,
    ax: Any,
) -> Any:
    """Without a structure, the rows stand in their order."""
    figure, ax = create_mpl_ax(ax)
    if structure is None:
        _draw_fan(ax, np.arange(len(means)), quantiles(), as_bands=False)
        ax.plot(means, "o", **_MEAN)
        ax.set(xlabel="Row", ylabel=literal(name))
        ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        return figure
    layout = structure.layout
    is_new = layout.is_new
    located = map_of(structure)
    if located and len(np.unique(located[0][is_new], axis=0)) == is_new.sum():
        coords, names = located
        draw_map(ax, coords[is_new], names, means, f"Conditional mean of {literal(name)}")
        dots = {"markersize": 4, "markeredgewidth": 0.4, "markeredgecolor": "k"}
        ax.plot(*coords[~is_new].T, "w.", label="Observed sites", **dots)
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        return figure
    groups = layout.groups[is_new]
    places = line_of(structure)
    is_series = geometry(structure) == "series" and groups.min() == groups.max()
    x = places[is_new] if is_series else np.arange(len(means))
    order = np.argsort(x)
    shown = np.flatnonzero(~is_new & (layout.groups == groups[0]) & is_series)
    shown = shown[np.argsort(places[shown])]
    shown = shown[max(np.searchsorted(places[shown], x.min()) - max(60, 3 * len(x)), 0) :]
    shown = shown[: np.searchsorted(places[shown], x.max()) + 60]
    is_forecast = is_series and len(x) > 1 and not np.any(places[shown] > x.min())
    _draw_fan(ax, x[order], quantiles()[order], is_forecast)
    ax.plot(x[order], means[order], "-" if is_forecast else "o", **_MEAN)
    if len(shown):
        ax.plot(places[shown], observed[shown], ".-", color="0.3", linewidth=0.7, label="Observed")
    ax.set(xlabel="Time" if is_series else "New row", ylabel=literal(name))
    if is_series and scale.unit not in ("row", "real") and np.array_equal(places, layout.time):
        ax.xaxis.set_major_formatter(lambda step, _: literal(scale.label(round(step))))
        ax.locator_params(axis="x", nbins=5, integer=True)
    ax.legend(ncols=5, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, columnspacing=1)
    return figure


def plot_probabilities(probabilities: Array, threshold: float, ax: Any) -> Any:
    figure, ax = create_mpl_ax(ax)
    ax.hist(probabilities, bins=np.linspace(0, 1, 41), edgecolor="white")
    ax.axvline(probabilities.mean(), color="C1", label=f"Mean, {probabilities.mean():.2f}")
    ax.axvline(
        threshold, color="0.3", linestyle="--", label=f"DT is biased for a mean above {threshold}"
    )
    ax.set(xlabel="Fitted probability of the observed response", ylabel="Rows", xlim=(0, 1))
    ax.legend()
    return figure


def plot_rootogram(frequencies: pd.DataFrame, name: str, width: int, ax: Any) -> Any:
    """Bars hang from the expected frequencies, so those that miss the axis show a misfit."""
    figure, ax = create_mpl_ax(ax)
    observed, expected = (np.sqrt(frequencies[column]) for column in ("observed", "expected"))
    style = {"color": "0.8", "edgecolor": "0.4", "linewidth": 0.5}
    ax.bar(frequencies.index, observed, 0.8 * width, expected - observed, label="Observed", **style)
    ax.plot(frequencies.index, expected, ".-", color="C3", label="Expected")
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(xlabel=literal(name), ylabel="Square root of frequency", title="Hanging rootogram")
    ax.locator_params(axis="x", integer=True)
    ax.legend(frameon=False)
    return figure


def plot_eigenvalues(ratios: pd.Series, ax: Any) -> Any:
    figure, ax = create_mpl_ax(ax)
    ax.loglog(ratios.index, ratios, "o-", label="Largest eigenvalue, relative to one clone")
    ax.loglog(ratios.index, 1 / ratios.index, "--", color="0.4", label="1 / clones")
    ax.set_xticks(ratios.index, list(map(str, ratios.index)))
    ax.set(xlabel="Clones", title="Posterior covariance under cloning")
    ax.legend()
    return figure


def plot_posterior(
    mean: pd.DataFrame, intervals: pd.DataFrame, trace: Array, traced: str, fig: Any
) -> Any:
    import matplotlib.pyplot as plt

    figure = fig or plt.figure(figsize=(12, 7), layout="constrained")
    axes = figure.subplot_mosaic(
        [["matrix", "intervals"], ["matrix", "intervals"], ["trace", "intervals"]]
    )
    names = list(map(literal, mean.columns))
    figure.colorbar(axes["matrix"].imshow(mean, cmap="RdBu_r", vmin=-1, vmax=1), ax=axes["matrix"])
    axes["matrix"].set_xticks(range(len(names)), names, rotation=45, ha="right")
    axes["matrix"].set_yticks(range(len(names)), names)
    axes["matrix"].set_title("Posterior mean correlations")
    shown = intervals.loc[intervals["mean"].abs().nlargest(30).index].sort_values("mean")
    rows = np.arange(len(shown))
    axes["intervals"].hlines(rows, shown["lower"], shown["upper"])
    axes["intervals"].plot(shown["mean"], rows, "o", markersize=4)
    axes["intervals"].axvline(0, color="0.5", linewidth=0.8)
    axes["intervals"].set_yticks(rows, [literal(f"{a}, {b}") for a, b in shown.index])
    axes["intervals"].set_title("95% intervals" + " of the 30 largest" * (len(intervals) > 30))
    axes["trace"].plot(trace.T, linewidth=0.4, alpha=0.7)
    axes["trace"].set(xlabel="Draw", title=f"Chains of the slowest pair: {literal(traced)}")
    return figure
