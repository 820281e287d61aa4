"""The means and covariances of a term's effects given all the rows.

They are exact for continuous responses, and otherwise those of expectation propagation.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._design.ordering import places_in_groups
from .._forms.effects import effects_of, has_effects
from .._forms.plan import Piece
from .._gaussian.ep import independent_sites, warm_fit
from .._gaussian.form import Posterior
from .._gaussian.henderson import EffectsGivenSites, own_noise
from .._structures.kinship import Descent
from .._structures.layout import firsts_of
from .._structures.responses import Responses
from .._structures.structure import Structure
from .._support.types import Array
from .terms import LinkedLevels, Term

_TOLERANCE = 1e-5
_AT_ONCE = 256  # levels


def _posteriors(term: Term, bounds: Array) -> Iterator[tuple[Piece, Posterior]]:
    """The first are those at the estimate, from whose sites all later ones start."""
    offsets = term.fit.memo.setdefault("offsets", {})
    for piece in term.fit.objective.plan.pieces:
        own, form = np.take(bounds, piece.rows, axis=1), piece.at(term.fit.correlation_params)[0]
        posterior, offset = warm_fit(form, own, offsets.get(piece), _TOLERANCE)
        offsets.setdefault(piece, offset)
        yield piece, posterior


def _with_all_nodes(structure: Structure, term: Descent) -> Structure:
    """A copy in which the term has effects for relatives with no rows too."""
    other: Any = copy.copy(structure)
    if isinstance(structure, Responses):
        other.rows = _with_all_nodes(structure.rows, term)
    other.parts = [_with_all_nodes(part, term) for part in structure.parts]
    other.keeps_all = structure is term
    return other


def _given_rows(term: Term) -> tuple[Array, EffectsGivenSites]:
    """Each row's nodes, and the sparse posterior of all the effects. Terms share it if they can."""
    fit, own, structure = term.fit, term.structure, term.fit.objective.structure
    is_apart = isinstance(own, Descent) or np.bincount(term.codes[term.rows]).max() == 1
    key = fit.params.tobytes(), id(own) * is_apart
    if key in fit.memo:
        return fit.memo[key]
    sites = independent_sites(bounds := fit.latent().bounds)
    for piece, posterior in _posteriors(term, bounds) if np.not_equal(*bounds).any() else ():
        sites[:, piece.rows] = posterior.sites
    if isinstance(own, Descent):
        structure = _with_all_nodes(structure, own)
    effects, pattern = fit.memo.get(("effects", key[1]), (None, None))
    layout = structure.layout
    effects = effects or effects_of(structure, np.arange(len(layout)), layout.groups)
    values = effects.values(fit.correlation_params)
    is_noise = own_noise(effects.nodes, effects.links, effects.size)
    is_noise[_columns(term)] = False
    rows, prior = (effects.nodes, values.loadings, is_noise), (effects.links, values.entries)
    given = EffectsGivenSites(*rows, prior, sites, layout.memory_limit, pattern)
    fit.memo["effects", key[1]], fit.memo[key] = (effects, given.pattern), (effects.nodes, given)
    return effects.nodes, given


def _columns(term: Term) -> slice:
    """Its own, among those of each row's nodes."""
    row = np.zeros(1, int)
    first = sum(effects_of(part, row, row).nodes.shape[1] for part in term.before)
    return slice(first, first + len(term.columns))


def _by_effects(term: Term, response: int) -> tuple[Array, Array]:
    fit, own, count = term.fit, term.structure, len(term.fit.responses)
    by_row, given = _given_rows(term)
    of_origin = firsts_of(fit.specification.origin)
    nodes, scales = by_row[of_origin[term.firsts], _columns(term)] // count, np.ones(1)
    if isinstance(own, LinkedLevels):
        local, scales = own.level_nodes(term.params)  # type: ignore[attr-defined]
        if term.lists_all:
            nodes = (local + nodes[0, 0] - local[own.codes[term.firsts[0]]])[:, None]
        scales = scales[term.ids]
    nodes, roots = nodes * count + response, scales[:, None, None] * term.root
    means = (roots @ given.means[nodes][:, :, None])[:, :, 0]
    return means, roots @ given.covariances(nodes) @ roots.transpose(0, 2, 1)


def _pulls(posterior: Posterior) -> Array:
    """The inverse of the matrix times the posterior mean."""
    return posterior.sites[1] - posterior.sites[0] * posterior.moments[1]


def _shrunk(posterior: Posterior, vectors: Array) -> Array:
    """Each vector times K = P - P H P. The rows take c' K c from the variance of an effect."""
    weighted = vectors * posterior.sites[0]
    return weighted - posterior.sites[0] * posterior.times(weighted)


def _totals(by_row: Array, codes: Array, count: int) -> Array:
    """Of each column, by level. A row that the term does not serve has zeros."""
    return np.column_stack([np.bincount(np.maximum(codes, 0), own, count) for own in by_row.T])


def _by_pieces(term: Term, response: int) -> tuple[Array, Array]:
    """From the effects' covariances with the rows."""
    fit, own, joint = term.fit, term.structure, term.fit.objective.structure
    origin, across = fit.specification.origin, np.ones(len(joint.layout))
    if isinstance(joint, Responses):
        across = joint.block.matrix(fit.correlation_params[joint.between])[response, joint.response]
    codes, covariances = term.codes[origin], term.prior.copy()
    means, width = np.zeros(covariances.shape[:2]), len(term.columns)
    by_row = (across * (codes >= 0))[:, None] * (term.loadings @ term.root @ term.root.T)[origin]
    # Levels in different units do not meet, so one vector serves one of each.
    turns = places_in_groups(fit.specification._structure.units[term.firsts])
    for piece, posterior in _posteriors(term, fit.latent().bounds):
        rows, pulls = piece.rows, piece.sign * _pulls(posterior)
        if isinstance(own, LinkedLevels):
            groups = joint.layout.groups
            chosen = np.arange(len(means))
            if not term.lists_all:
                chosen = chosen[np.isin(own.layout.groups[term.firsts], groups[rows])]
            for some in (
                np.split(chosen, range(_AT_ONCE, len(chosen), _AT_ONCE)) if len(chosen) else ()
            ):
                vectors = (
                    own.covariances(term.params, term.ids[some], origin[rows]) * by_row[rows, 0]
                )
                if not term.lists_all:
                    vectors *= own.layout.groups[term.firsts[some], None] == groups[rows]
                means[some, 0] += vectors @ pulls
                covariances[some, 0, 0] -= piece.sign * np.sum(
                    vectors * _shrunk(posterior, vectors), 1
                )
            continue
        own_codes, loadings = codes[rows], by_row.take(rows, axis=0)
        means += _totals(loadings * pulls[:, None], own_codes, len(means))
        own_turns = turns[own_codes]
        for first in range(0, own_turns.max() + 1, _AT_ONCE):
            at = np.flatnonzero((own_turns >= first) & (own_turns < first + _AT_ONCE))
            if not len(at):
                continue
            turn = own_turns[at] - first
            vectors = np.zeros((turn.max() + 1, width, len(rows)))
            vectors[turn, :, at] = loadings[at]
            shrunk = _shrunk(posterior, vectors.reshape(-1, len(rows))).reshape(vectors.shape)
            taken = (loadings[at, :, None] * shrunk[turn, None, :, at]).reshape(len(at), -1)
            covariances -= piece.sign * _totals(taken, own_codes[at], len(means)).reshape(
                -1, width, width
            )
    return means, covariances


def effect_moments(term: Term, response: int) -> tuple[Array, Array]:
    """(levels, w) means and (levels, w, w) covariances, for one of the responses."""
    objective = term.fit.objective
    is_sparse = term.lists_all or objective.plan.name == "sparse"
    solve = _by_effects if is_sparse and has_effects(objective.structure) else _by_pieces
    with objective.method.blas():
        return solve(term, response)
