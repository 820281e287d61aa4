"""A model as GEE sees it: standardised slopes of the mean, and a working correlation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._forms.plan import Piece, Plan, Reordered
from .._gaussian.cross_products import CrossProducts, Solved
from .._gaussian.factor import symmetric_root
from .._gaussian.ghk import Stream
from .._planning.planner import has_cross_products, has_sparse_corner
from .._structures.geometry import along_a_curve, spatial_part
from .._structures.layout import scramble
from .._structures.responses import Responses
from .._support.designs import totals
from .._support.types import Array
from ..likelihoods._method import IndependentSites
from ..likelihoods._predictive import filtered_moments
from ..marginals._base import central
from ..marginals._rows import Predictors
from .margin import Margin
from .objective import Objective

_LEAST_VARIANCE = 1e-8  # of a random effect, relative to the noise, as cross-products invert it


@dataclass(frozen=True)
class MeanSlopes:
    """The slope of each row's mean in each coefficient, over the row's standard deviation.

    The coefficients are those of the mean that are in use. In an ordinal model they include the
    level that the thresholds have in common, which stands for an intercept.
    """

    strengths: Array  # (rows,): those in the linear predictor
    design: Array  # (rows, coefficients)
    reads: Array  # (coefficients, parameters): each coefficient as a sum of parameters
    moves: Array  # likewise: how the parameters change with each coefficient


@np.errstate(all="ignore")
def _strengths(margin: Margin, predictors: Predictors) -> Array:
    marginal = margin.marginal
    if marginal._location_is_mean:
        slopes = predictors.trials * marginal.link.inverse_deriv(predictors.eta)
    else:
        scale = marginal._eta_scale(predictors)
        slopes = central(lambda step: marginal._mean(predictors.moved(step * scale))) / scale
    strengths = slopes / np.sqrt(marginal._variance(predictors))
    if not (np.isfinite(strengths).all() and strengths.any()):  # tails too heavy for a variance
        strengths = np.nan_to_num(1 / marginal._eta_scale(predictors), posinf=0)
    return strengths


def _of_margin(margin: Margin, predictors: Predictors, is_used: Array) -> tuple[Array, ...]:
    exog, strengths = margin.design.covariates.exog, _strengths(margin, predictors)
    used = np.flatnonzero(is_used[: exog.shape[1]])
    design = exog if len(used) == exog.shape[1] else exog[:, used]
    reads = moves = np.eye(len(is_used))[used]
    thresholds = margin.regression.stretches["constants"]
    if margin.marginal._absorbs_intercept and is_used[thresholds].all():
        level = np.zeros(len(is_used))
        level[thresholds] = -1
        design = np.column_stack([design, np.ones(len(design))])
        reads, moves = np.vstack([reads, level / abs(level).sum()]), np.vstack([moves, level])
    return strengths, strengths[:, None] * design, reads, moves


def mean_slopes(objective: Objective, params: Array, is_used: Array) -> MeanSlopes:
    each = zip(objective.margins, objective.predictors(params), objective.stretches, strict=True)
    parts = [_of_margin(margin, predictors, is_used[own]) for margin, predictors, own in each]
    strengths, designs, *maps = zip(*parts, strict=True)
    padding = (0, 0), (0, len(params) - objective.n_marginal)
    design, reads, moves = (
        own[0] if len(own) == 1 else block_diag(*own) for own in (designs, *maps)
    )
    reads, moves = np.pad(reads, padding), np.pad(moves, padding)
    return MeanSlopes(np.concatenate(strengths), design, reads, moves)


@np.errstate(all="ignore")
def pearson_residuals(objective: Objective, params: Array) -> Array:
    pairs = zip(objective.margins, objective.predictors(params), strict=True)
    return np.concatenate(
        [
            (margin.design.response.values - margin.marginal._mean(predictors))
            / np.sqrt(margin.marginal._variance(predictors))
            for margin, predictors in pairs
        ]
    )


class WorkingCorrelation:
    """The correlation matrix R of all the rows, which is applied through its form."""

    def __init__(self, plan: Plan, params: Array, stream: Stream) -> None:
        self.plan, self.params, self.stream = plan, params, stream

    @cached_property
    def _covariances(self) -> list[Array]:
        """G of each set of random effects if R is I + Z G Z', scaled; or else none."""
        sets, params = self.plan.crossed_effects, self.params
        if not all(effects.rank and effects.given.is_valid(params) for effects in sets):
            return []
        return [effects.covariance(params, 0 * params[None])[0] for effects in sets]

    @cached_property
    def _deviations(self) -> Array:
        """The root of the diagonal of I + Z G Z'."""
        variances = np.ones(len(self.plan.layout))
        for effects, covariance in zip(self.plan.crossed_effects, self._covariances, strict=True):
            squares = (effects.features @ covariance * effects.features) @ np.ones(effects.rank)
            variances[effects.rows] += squares
        return np.sqrt(variances)

    def _by_cross_products(self, columns: Array) -> Array:
        """Woodbury's identity: V^-1 C = C - Z G Z' V^-1 C."""
        sets, scaled = self.plan.crossed_effects, columns * self._deviations[:, None]
        rows = [each.effect_rows for each in sets]
        covariances = [each + _LEAST_VARIANCE * np.eye(len(each)) for each in self._covariances]
        products = CrossProducts(rows, scaled, has_sparse_corner(self.plan))
        solved = Solved(products, [symmetric_root(each)[0] for each in covariances])
        for own, covariance, pulls in zip(rows, covariances, solved.pulls, strict=True):
            effects = np.einsum("de,ekg->dgk", covariance, pulls).reshape(-1, columns.shape[1])
            scaled -= own.matrix.T @ effects
        return scaled * self._deviations[:, None]

    def _by_pieces(self, columns: Array) -> Array:
        method = IndependentSites(self.plan, self.stream)

        def coupled(piece: Piece, stream: Stream) -> Array:
            # With every row a point, H is the identity less the inverse.
            sites = np.stack([np.ones(len(piece.rows)), np.zeros(len(piece.rows))])
            posterior = piece.at(self.params)[0].absorb(sites)
            return posterior.times(np.ascontiguousarray(columns[piece.rows].T)).T

        product = columns.copy()
        for piece, part in zip(method.pieces, method.each_piece(coupled), strict=True):
            np.add.at(product, piece.rows, -piece.sign * part)
        return product

    def solve(self, columns: Array) -> Array:
        """The inverse of R times each column."""
        if self.plan.structure.is_noise or not columns.size:
            return columns
        has_effects = self._covariances and has_cross_products(self.plan)
        return self._by_cross_products(columns) if has_effects else self._by_pieces(columns)

    @cached_property
    def filter_plan(self) -> Plan:
        """One whose order of prediction owes nothing to that of the table, or to the responses.

        Chains and Vecchia's form have such an order. Other rows go by their time and their place,
        and then by a hash of themselves and of the rows that they are correlated with.
        """
        plan, structure = self.plan, self.plan.structure
        if plan.name not in ("blocks", "sparse") or plan.has_no_filter:
            return plan
        start = WorkingCorrelation(plan, structure.starts[0], self.stream)
        mixed = start.solve(scramble(plan.layout.ranks)[:, None] / 2.0**64)[:, 0]
        rows, origin = structure, np.arange(len(plan.layout))
        if isinstance(structure, Responses):
            rows, origin = structure.rows, structure.origin
        keys = [along_a_curve(space.coordinates())] if (space := spatial_part(rows)) else []
        keys += [leaf.places for leaf in rows.leaves if leaf.places is not None]
        hashes = scramble(np.rint(1e6 * mixed).astype(np.int64))
        return Reordered(structure, [hashes, *(key[origin] for key in keys)])

    def whiten(self, columns: Array) -> Array:
        """Each row less its prediction from the earlier rows, over that prediction's error."""
        if self.plan.structure.is_noise:
            return columns
        predict, white = filtered_moments(self.filter_plan, self.params), np.empty(columns.shape)
        for index, column in enumerate(columns.T):
            scale = abs(column).max() + 1e-300
            mean, deviation = predict(np.stack([column, column]) / scale)
            white[:, index] = (column - scale * mean) / deviation
        return white

    def parts(self, solved: Array) -> tuple[Array, list[tuple[Array, Array]]] | None:
        """The residuals R ``solved``, as their noise and the predicted random effects.

        Each set of effects has the codes of its levels, and its part. None if R has other terms.
        """
        if not self._covariances:
            return None
        scaled, found = solved / self._deviations, []
        for effects, covariance in zip(self.plan.crossed_effects, self._covariances, strict=True):
            levels = np.repeat(np.arange(len(effects.edges) - 1), np.diff(effects.edges))
            predicted = totals(effects.features * scaled[effects.rows, None], levels) @ covariance
            codes, part = np.empty(len(solved), int), np.empty(len(solved))
            codes[effects.rows] = levels
            part[effects.rows] = np.einsum("ij,ij->i", effects.features, predicted[levels])
            found.append((codes, part / self._deviations))
        return scaled / self._deviations, found
