"""Draws of all the new rows' latent variables together.

New rows that share all their observed rows are drawn from their mixture. Otherwise each
neighbourhood knows only its own rows, and their dependence comes from conditioning by kriging
(Journel and Huijbregts 1978): draw the whole field, and take what the predictor misses of it.
EP's site (p, s) acts in that as an observation s / p with noise of variance (1 - p) / p.
"""

from collections import defaultdict

import numpy as np
from scipy import special

from .._forms.neighbours import Vecchia
from .._gaussian.blocks import Blocks
from .._gaussian.ep import fit_sites, independent_sites
from .._gaussian.form import Form
from .._support.types import Array
from .latent_mixture import TOLERANCE, Components, Mixture, Neighbourhood

_CELLS_AT_ONCE = 2**23  # rows times draws
_GRID = np.linspace(-5.5, 5.5, 45)


def _simulated_sites(p: Array, field: Array, random: np.random.Generator) -> Array:
    return p * field + np.sqrt(p * (1 - p)) * random.standard_normal(field.shape)


def _errors_given_all(
    form: Form, bounds: Array, count: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """(count, new) errors of EP's prediction from every row of the form, and their variances."""
    posterior = fit_sites(form, bounds, independent_sites(bounds), TOLERANCE)
    p, is_new = posterior.sites[0], np.isinf(bounds).all(axis=0)
    errors = np.empty((count, is_new.sum()))
    for batch in np.array_split(errors, -(-count * len(p) // _CELLS_AT_ONCE)):
        field = form.colour(random.standard_normal((len(batch), form.n_noise)))
        batch[:] = (field - posterior.times(_simulated_sites(p, field, random)))[:, is_new]
    return errors, 1 + posterior.moments[0, is_new]


def _whole_unit(
    nears: list[Neighbourhood], bounds: Array, scores: Array, random: np.random.Generator
) -> None:
    """Fill in the normal scores of one unit's new rows, for a form that can take all its rows."""
    plan, first_new = nears[0].plan, bounds.shape[1] - len(scores)
    order, units = plan.sequence[0], plan.structure.units
    rows = order[units[order] == units[nears[0].new[0]]]
    piece = plan.cut(rows, np.array([0, len(rows)]))[0]
    rows, form = piece.rows, piece.at(nears[0].params)[0]
    errors, variances = _errors_given_all(
        form, np.take(bounds, rows, axis=1), scores.shape[1], random
    )
    scores[rows[rows >= first_new] - first_new] = (errors / np.sqrt(variances)).T


def _local_predictor(near: Neighbourhood, bounds: Array) -> tuple[Array, Array, Array]:
    """The sites' p, the (new, observed) weights of their s, and the variances of the errors."""
    k, own = len(near.observed), np.take(bounds, near.observed, axis=1)
    matrix = near.plan.structure.matrix(near.params, np.concatenate([near.observed, near.new]))
    form = Blocks(matrix[None, :k, :k], np.zeros(1, np.int64))
    p = fit_sites(form, own, independent_sites(own), TOLERANCE).sites[0]
    weights = np.linalg.solve(np.diag(1 - p) + matrix[:k, :k] * p, matrix[:k, k:]).T
    return p, weights, 1 - (weights * p * matrix[k:, :k]).sum(axis=1)


def _by_neighbours(
    nears: list[Neighbourhood], bounds: Array, scores: Array, random: np.random.Generator
) -> None:
    """Fill in the normal scores of new rows that are each predicted from their neighbours."""
    plan, n = nears[0].plan, bounds.shape[1]
    predictors = [_local_predictor(near, bounds) for near in nears]
    for batch in np.array_split(scores, -(-scores.shape[1] * n // _CELLS_AT_ONCE), axis=1):
        field = plan.draw(nears[0].params, batch.shape[1], random).T
        noise = random.standard_normal(field.shape)
        for near, (p, weights, variances) in zip(nears, predictors, strict=True):
            s = p[:, None] * field[near.observed]
            s += np.sqrt(p * (1 - p))[:, None] * noise[near.observed]
            errors = field[near.new] - weights @ s
            batch[near.new - (n - len(scores))] = (
                errors / np.sqrt(np.maximum(variances, 1e-12))[:, None]
            )


def _from_scores(near: Neighbourhood, scores: Array) -> Array:
    """Standard normal scores as draws of each row's own mixture."""
    if len(near.weights) == 1:
        return near.means + near.sds[:, None] * scores
    latent = np.empty_like(scores)
    for row, own in enumerate(scores):
        mixture = Mixture([near], slice(row, row + 1))
        grid = mixture.centre + mixture.spread * _GRID
        grid_scores = special.ndtri(mixture.cdf(grid)[0])
        inside = np.isfinite(grid_scores)
        # The departure from a normal distribution is smooth, and is held constant beyond the grid.
        departure = np.interp(own, grid_scores[inside], (_GRID - grid_scores)[inside])
        latent[row] = mixture.centre[0] + mixture.spread[0] * (own + departure)
    return latent


def joint_draws(
    nears: list[Neighbourhood], bounds: Array, count: int, random: np.random.Generator
) -> Array:
    """(new, count) draws. ``bounds`` ends with the whole line for each new row."""
    plan = nears[0].plan
    latent = np.empty((plan.layout.n_new, count))
    first_new = bounds.shape[1] - len(latent)
    by_unit, split = defaultdict(list), []
    for near in nears:
        by_unit[plan.structure.units[near.new[0]]].append(near)
    for own in by_unit.values():
        if len(own) == 1 and not own[0].is_partial:
            latent[own[0].new - first_new] = own[0].sample(count, random)
            continue
        split += own
        if not isinstance(plan, Vecchia):
            _whole_unit(own, bounds, latent, random)
    if split and isinstance(plan, Vecchia):
        _by_neighbours(split, bounds, latent, random)
    for near in split:
        latent[near.new - first_new] = _from_scores(near, latent[near.new - first_new])
    return latent


def separate_draws(
    parts: list[Components], bounds: Array, count: int, random: np.random.Generator
) -> Array:
    """(rows, count) independent draws from mixtures of normals."""
    (own,) = parts
    chosen = random.choice(len(own.weights), (len(own.sds), count), p=own.weights)
    noise = random.standard_normal((len(own.sds), count))
    return np.take_along_axis(own.means, chosen, axis=1) + own.sds[:, None] * noise
