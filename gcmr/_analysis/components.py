"""Each term's variances, standard deviations and correlations, with intervals."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._inference.delta import linearised
from .._inference.profile_search import ProfileSearch
from .._prediction.effects import gaussian_scale
from .._structures.by_level import ByLevel
from .._structures.clustered import Equicorrelated
from .._structures.composite import distinct_labels
from .._structures.kinship import Kinship
from .._structures.linear import CrossedFactors
from .._structures.structure import Structure
from .._structures.sums import VANISHED, Sum
from .._support.confidence import normal_quantile
from .._support.types import Array

_VAGUE = 0.75  # an error of log sd beyond which a Wald interval reaches far too high

# The term, its effects, their covariance, and the parameter that it vanishes with, if there is one.
_Component = tuple[str, list[str], Array, list[int | None]]


def _components(structure: Structure, params: Array, first: int) -> Iterator[_Component]:
    """In latent units. The structure's parameters begin at ``first``."""
    own = params[first : first + len(structure.names)]
    if isinstance(structure, ByLevel):
        for part, stretch, level in zip(
            structure.parts, structure.stretches, structure.labels, strict=True
        ):
            for name, *rest in _components(part, params, first + stretch.start):
                yield f"{name}[{level}]", *rest  # type: ignore[misc]
    elif isinstance(structure, Sum):
        for name, effects, matrix, carriers in _of_sum(structure, params, first):
            yield name, effects, matrix / structure.unit(own), carriers
    elif isinstance(structure, Equicorrelated | CrossedFactors):
        names = list(map(str, getattr(structure, "levels", ["groups"])))
        for name, share in zip(names, own, strict=True):
            yield name, ["Intercept"], np.array([[share]]), [None]
        yield "Residual", [""], np.array([[1 - own.sum()]]), [None]
    elif isinstance(structure, Kinship):
        yield structure.source.name, ["Intercept"], np.ones((1, 1)), [None]
    else:
        yield "Residual", [""], np.ones((1, 1)), [None]


def _of_sum(total: Sum, params: Array, first: int) -> Iterator[_Component]:
    shares, covariances = total.block.weights(params[first:][total.own])
    by_slopes = dict(zip(total.slopes, covariances, strict=True))
    for at, name in enumerate(distinct_labels(total.term_labels)):
        place, slopes, part = total.places_of_shares[at], total.slopes.get(at), total.parts[at]
        share = [first + place if 0 <= place < len(shares) - 1 else None] * int(place >= 0)
        if slopes:
            sds = [first + total.names.index(each) for each in _sd_names(total, at)]
            yield name, slopes.columns, by_slopes[at], [*share, *sds]
        elif part.is_noise:
            yield "Residual", [""], shares[[[place]]], share
        elif isinstance(part, Equicorrelated | CrossedFactors):
            inner = _components(part, params, first + total.stretches[at].start)
            for label, effects, matrix, carriers in inner:
                yield label, effects, shares[place] * matrix, carriers
        else:
            yield name, ["Intercept"], shares[[[place]]], share


def _sd_names(total: Sum, at: int) -> list[str]:
    """Those of the standard deviations of one term's slopes."""
    places = total.block.stretches(np.arange(len(total.names)))[1][list(total.slopes).index(at)]
    return [total.names[place] for place in places[: total.slopes[at].n_deviations]]


class _Table:
    """Every variance, and then every correlation, as functions of the parameters."""

    def __init__(self, fit: Fit, response: str) -> None:
        self.fit, self.structure, self.sigma = fit, fit.specification._structure, None
        if gaussian_scale(own := fit.responses[response]) is not None:
            self.sigma = (
                fit.stretches[response].start + own.specification.regression.stretches["disp"].start
            )
        self.components = self._at(fit.params)

    def _at(self, params: Array) -> list[_Component]:
        return list(_components(self.structure, params, self.fit.objective.of_rows.start))

    def variances(self, params: Array) -> Array:
        unit = 1.0 if self.sigma is None else params[self.sigma] ** 2
        return unit * np.concatenate([matrix.diagonal() for _, _, matrix, _ in self._at(params)])

    def correlations(self, params: Array) -> Array:
        matrices = (matrix for _, _, matrix, _ in self._at(params))
        scaled = (each / np.sqrt(np.outer(*[each.diagonal()] * 2)) for each in matrices)
        return np.concatenate([each[np.triu_indices(len(each), 1)] for each in scaled])

    def by_profile(self, row: int, index: int, alpha: float) -> list[float]:
        """The variance at the ends of the profile interval of the parameter that carries it."""
        search, ends = ProfileSearch(self.fit, index), []
        for side, limit in (-1, 0.0), (1, np.inf):
            end = search.end(normal_quantile(alpha), side)
            nearest = min(search.nodes, key=lambda node: abs(node.at - end.at))
            found = self.variances(nearest.start.params)[row] if np.isfinite(end.at) else np.nan
            ends.append(limit if end.is_boundary else found)
        return ends


def _variance_rows(table: _Table, alpha: float) -> Array:
    fit, found = table.fit, linearised(table.fit, table.variances)
    values, errors, reach = found.values, found.errors, normal_quantile(alpha)
    errors[(values < VANISHED * values.sum()) & (values >= 0) & fit.estimate.on_boundary.any()] = (
        np.nan
    )
    ends = values[:, None] * np.exp(np.outer(reach * errors / values, [-1, 1]))
    can_profile = (
        fit.estimate.converged
        and fit.method.kind != "composite"
        and not fit.specification.is_survey
    )
    for row, index in enumerate(index for *_, own in table.components for index in own):
        if errors[row] < 2 * _VAGUE * values[row]:
            continue
        if index is not None and can_profile and fit.estimate.is_free[index]:
            ends[row] = table.by_profile(row, index, alpha)
        else:  # an exchangeable covariance may be negative
            ends[row] = values[row] + reach * errors[row] * np.array([-1, 1])
    return np.column_stack([values, errors, ends])


@np.errstate(all="ignore")
def variance_components(fit: Fit, alpha: float, response: str | None) -> pd.DataFrame:
    table = _Table(fit, fit.specification.response_name(response))
    variances = _variance_rows(table, alpha)
    sds = np.sqrt(np.where(variances[:, :1] >= 0, np.maximum(variances, 0), np.nan))
    sds[:, 1] = variances[:, 1] / (2 * sds[:, 0])
    found = linearised(fit, table.correlations)
    values, errors = found.values, np.where(found.errors > 0, found.errors, np.nan)
    reach = np.outer(normal_quantile(alpha) * errors / (1 - values**2), [-1, 1])
    pairs = iter(np.column_stack([values, errors, np.tanh(np.arctanh(values)[:, None] + reach)]))
    singles, rows = zip(variances, sds, strict=True), {}
    for name, effects, _, _ in table.components:
        for effect in effects:
            rows[name, effect, "variance"], rows[name, effect, "sd"] = next(singles)
        for pair in combinations(effects, 2):
            rows[name, ", ".join(pair), "correlation"] = next(pairs)
    index = pd.MultiIndex.from_tuples(rows, names=["term", "effect", "quantity"])
    scale = "latent scale" if table.sigma is None else None
    columns = pd.Index(["estimate", "std err", "lower", "upper"], name=scale)
    return pd.DataFrame(list(rows.values()), index, columns)
