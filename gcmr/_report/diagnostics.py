"""The panels of ``plot_diagnostics``."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._fitting.fit import Fit
from .._forms.plan import Plan
from .._planning.planner import plan_for
from .._structures.geometry import geometry, line_of, spatial_part
from .._structures.layout import lag_slots
from .._structures.structure import Structure
from .._support.messages import require_count
from .._support.types import Array
from ..likelihoods._dt import BIASING_PROBABILITY
from .plots import draw_map, literal, map_of, plot_probabilities, plot_rootogram

_BAND = {"color": "0.85", "zorder": 0, "linewidth": 0}
_MOST_BARS = 80
_MOST_PAIRED = 1500  # rows of a group that a variogram uses


def _dots(ax: Any, x: Array, y: Array) -> None:
    ax.scatter(
        x, y, s=np.clip(4000 / len(x), 2, 16), alpha=0.7, linewidths=0, rasterized=len(x) > 5000
    )


def _against(ax: Any, x: Array, residuals: Array, xlabel: str, title: str) -> None:
    _dots(ax, x, residuals)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(xlabel=xlabel, ylabel="Quantile residual", title=title)


def _quantile_plot(ax: Any, values: Array, title: str) -> None:
    ranks, n = np.arange(1, len(values) + 1), len(values)
    expected = special.ndtri((ranks - 0.5) / n)
    some = np.unique(
        np.searchsorted((ranks - 0.5) / n, special.ndtr(np.linspace(-6, 6, 400))).clip(0, n - 1)
    )
    low, high = (
        special.ndtri(stats.beta.ppf(q, ranks[some], n + 1 - ranks[some])) for q in (0.025, 0.975)
    )
    ax.fill_between(expected[some], low, high, label="95% pointwise band", **_BAND)
    ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    _dots(ax, expected, np.sort(values))
    ax.set(xlabel="Normal quantile", ylabel="Observed quantile", title=title)
    ax.legend(loc="upper left", frameon=False)


def _autocorrelations(steps: Array, groups: Array, residuals: Array, lags: int) -> Array:
    """At true lags: gaps and the joins between groups hold zeros."""
    from statsmodels.tsa.stattools import acovf

    order, slots = lag_slots(steps, groups, lags, least_gap=1)
    series = np.bincount(slots, (residuals - residuals.mean())[order], lags + 2)
    covariances = acovf(series, demean=False, nlag=lags)
    return covariances / covariances[0]


def _series_panels(axes: Any, structure: Structure, residuals: Array) -> None:
    from statsmodels.tsa.stattools import levinson_durbin

    layout = structure.layout
    places = line_of(structure)
    is_grid = np.all(places % 1 == 0) and np.ptp(places) < 5 * len(places)
    steps = places if is_grid else np.argsort(np.lexsort([places, layout.groups]))
    lags = int(max(1, min(10 * np.log10(len(steps)), np.bincount(layout.groups).max() // 2)))
    acf = _autocorrelations(steps, layout.groups, residuals, lags)
    pacf = levinson_durbin(acf, lags, isacov=True)[2]
    for ax, values, title in zip(
        axes, (acf, pacf), ("Autocorrelation", "Partial autocorrelation"), strict=True
    ):
        ax.axhspan(*1.96 / np.sqrt(len(steps)) * np.array([-1, 1]), **_BAND)
        ax.stem(np.arange(1, lags + 1), values[1:], basefmt="k-")
        reach = max(0.3, 1.15 * abs(values[1:]).max())
        ax.set(xlabel="Lag", title=f"{title} of residuals", ylim=(-reach, reach))
        ax.locator_params(axis="x", integer=True)


def _semivariances(ax: Any, separation: Array, halves: Array, xlabel: str) -> None:
    are_few = len(np.unique(separation)) <= 15
    bins = separation if are_few else np.floor(12 * separation / (1.001 * separation.max()))
    table = pd.DataFrame({"x": separation, "y": halves}).groupby(bins).mean()
    ax.plot(table["x"], table["y"], "o-")
    ax.axhline(1, color="0.4", linestyle="--", label="Expected")
    ax.set(
        xlabel=xlabel,
        ylabel="Semivariance",
        title="Variogram of residuals",
        ylim=(0, max(1.6, 1.1 * table["y"].max())),
    )
    ax.legend(loc="lower right", frameon=False)


def _space_panels(axes: Any, structure: Structure, residuals: Array) -> None:
    pairs, lengths, field = [], [], spatial_part(structure)
    assert field is not None
    for rows in list(pd.Series(residuals).groupby(structure.layout.groups).indices.values())[:200]:
        rows = field.compact_sample(rows, _MOST_PAIRED)
        upper = np.triu_indices(len(rows), 1)
        pairs.append(rows[np.array(upper)])
        lengths.append(field.separation(rows)[upper])
    first, second = np.hstack(pairs)
    length = np.concatenate(lengths)
    finite = length[np.isfinite(length)]
    near = length <= max(0.5 * finite.max(), np.quantile(finite, 0.3))
    halves = 0.5 * (residuals[first] - residuals[second]) ** 2
    located = map_of(structure)
    _semivariances(axes[0], length[near], halves[near], field.separation_name)
    if located:
        reach = abs(residuals).max()
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
        draw_map(axes[1], *located, residuals, "Quantile residual", **style)
        axes[1].set_title("Map of residuals")
        return
    closest = length <= np.quantile(
        length, min(2 * len(residuals) / len(length), 1), method="lower"
    )
    ends = residuals[first[closest]], residuals[second[closest]]
    _against(axes[1], *ends, "Residual of a close neighbour", "Residuals of neighbours")


def _clusters(structure: Structure) -> Array:
    """The groups or, without any, the independent sets of rows."""
    groups = structure.layout.groups
    return groups if structure.is_noise or groups.any() else structure.units


def _cluster_panels(axes: Any, plan: Plan, residuals: Array) -> None:
    structure = plan.structure
    earlier = _previous_in_group(structure) if structure.is_noise else plan.earlier(1)[:, 0]
    for piece in (piece for piece in plan.ordered_pieces if piece.is_sparse):
        earlier[piece.rows[1:]] = piece.rows[:-1]
    paired = earlier >= 0
    ends = residuals[earlier[paired]], residuals[paired]
    _against(axes[0], *ends, "Residual of the closest earlier row", "Residuals within groups")
    if paired.sum() > 2:
        correlation = np.corrcoef(*ends)[0, 1]
        axes[0].set_title(f"Residuals within groups (correlation {correlation:.2f})")
    groups = _clusters(structure)
    if groups.max() < 4:
        _against(axes[1], np.arange(len(residuals)), residuals, "Row", "Residuals in row order")
    else:
        means = np.bincount(groups, residuals) / np.sqrt(np.bincount(groups))
        _quantile_plot(axes[1], means, "Standardised group means")


def _previous_in_group(structure: Structure) -> Array:
    order = np.lexsort([structure.layout.time, structure.layout.groups])
    previous = pd.Series(order, order).groupby(structure.layout.groups[order]).shift(fill_value=-1)
    return previous.sort_index().to_numpy()


@np.errstate(all="ignore")
def plot_counts(fit: Fit, max_count: int | None, ax: Any) -> Any:
    """The rootogram of Kleiber and Zeileis (2016)."""
    fit.require("plot_rootogram")
    marginal, design = fit.specification.marginal, fit.specification.design
    y, at = design.response.values, fit.predictors()
    weights = np.ones(len(y)) if design.weights is None else design.weights
    if max_count is None:
        max_count = int(min(y.max(), max(np.quantile(y, 0.99), 10)))
    first = int(min(max(marginal.support[0], y.min() - 0.1 * np.ptp(y)), max_count))
    width = 1 + (require_count("max_count", max_count, 0) - first) // _MOST_BARS
    edges = np.arange(first - 1, max_count + width, width)
    below = [
        weights @ special.ndtr(marginal._score_anywhere(np.full(len(y), float(edge)), at))
        for edge in edges
    ]
    frequencies = {
        "observed": np.histogram(y, edges + 0.5, weights=weights)[0],
        "expected": np.diff(below),
    }
    frame = pd.DataFrame(frequencies, edges[1:] - (width - 1) / 2)
    return plot_rootogram(frame, design.response.name, width, ax)


def _draw_panels(figure: Any, fit: Fit, plan: Plan, residuals: Array) -> None:
    """For one response, whose rows have the ``plan``."""
    structure, has_counts = plan.structure, fit.specification.has_counts
    n_rows, fitted = 2 + has_counts, fit.specification.regression.mean(fit.predictors())
    grid = figure.add_gridspec(n_rows, 2)
    top, bottom = ([figure.add_subplot(grid[row, column]) for column in (0, 1)] for row in (0, 1))
    _quantile_plot(top[0], residuals, "Normal Q-Q plot of residuals")
    _against(top[1], fitted, residuals, "Fitted value", "Residuals against fitted values")
    clusters = _clusters(structure)
    are_short = clusters.max() > 0 and np.bincount(clusters).max() < 20
    if geometry(structure) == "space":
        _space_panels(bottom, structure, residuals)
    elif geometry(structure) == "series" and not are_short:
        _series_panels(bottom, structure, residuals)
    else:
        _cluster_panels(bottom, plan, residuals)
    if has_counts:
        plot_counts(fit, None, figure.add_subplot(grid[2, :]))


def plot_diagnostics(fit: Fit, residuals: Any, response: str | None, fig: Any, figsize: Any) -> Any:
    import matplotlib.pyplot as plt

    chosen = fit.responses if response is None else {response: fit.response(response)}
    size = 10 * len(chosen), 8 + 4 * any(own.specification.has_counts for own in chosen.values())
    figure = fig or plt.figure(figsize=figsize or size, layout="constrained")
    if not fit.is_joint:
        _draw_panels(figure, fit, fit.objective.plan, residuals.to_numpy())
        return figure
    for part, (name, own) in zip(
        figure.subfigures(1, len(chosen), squeeze=False)[0], chosen.items(), strict=True
    ):
        layout = own.specification.design.layout(own.specification.memory_limit)
        plan = plan_for(fit.specification.correlation._bind(layout))
        _draw_panels(part, own, plan, residuals[name].dropna().to_numpy())
        part.suptitle(literal(name))
    return figure


def plot_dt_diagnostic(fit: Fit, ax: Any) -> Any:
    latent = fit.latent()
    probabilities = np.exp(np.where(np.equal(*latent.bounds), -np.inf, latent.log_density))
    return plot_probabilities(probabilities, BIASING_PROBABILITY, ax)
