"""Each row's latent distribution given all the other rows.

EP's cavity is exact if the others are points. Otherwise each of the row's nearest intervals in turn
takes the place of its site (Cseke and Heskes 2011), and two normals match three moments of that.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from .._forms.plan import BlockPiece, Plan
from .._gaussian.blocks import BlocksPosterior
from .._gaussian.ep import fit_sites, independent_sites
from .._gaussian.intervals import log_mass
from .._structures.stacks import in_batches
from .._support.types import Array
from ..exceptions import DomainError
from .latent_mixture import TOLERANCE, Components

_NEAREST = 5  # earlier rows; a row is also among the nearest of later ones
_LEAST_SITE_VARIANCE = 0.02  # a narrower interval is as good as its site
_NODES, _WEIGHTS = special.roots_hermitenorm(13)
_SHARES, _OFFSETS = np.array([0.8, 0.2]), np.array([-0.5, 2.0])  # variance 1, third moment 1.5


def _cavities(plan: Plan, params: Array, bounds: Array) -> tuple[Array, Array, Array]:
    """Their means and variances, and the sites."""
    n = bounds.shape[1]
    precision, shift, sites = np.ones(n), np.zeros(n), independent_sites(bounds)
    for piece in plan.pieces:
        own, form = np.take(bounds, piece.rows, axis=1), piece.at(params)[0]
        posterior = fit_sites(form, own, independent_sites(own), TOLERANCE)
        sites[:, piece.rows] = posterior.sites
        if piece.is_sparse and posterior.sites[0].max() == 1:  # which has no moments at a point
            posterior = form.absorb(posterior.sites * (1 - 1e-9))
        (p, s), (h, alpha) = posterior.sites, posterior.moments
        # Vecchia's pieces multiply, so their precisions add.
        np.add.at(precision, piece.rows, -piece.sign * h / (1 + (1 - p) * h))
        np.add.at(shift, piece.rows, piece.sign * (alpha - h * s) / (1 + (1 - p) * h))
    if not precision.min() > 0:
        raise DomainError("A row has no valid distribution given the others. Give more neighbors.")
    return shift / precision, 1 / precision, sites


def _near_pairs(plan: Plan, params: Array, sites: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Rows i and j, both ways, and their posterior correlation over sqrt(q_i q_j) in a window."""
    earlier = plan.earlier(_NEAREST)
    counts = (earlier >= 0).sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == count)
        for stack in in_batches(np.column_stack([earlier[rows, -count:], rows])):
            form = BlockPiece(plan.structure, stack).at(params)[0]
            window = form.absorb(np.take(sites, stack.ravel(), axis=1))
            assert isinstance(window, BlocksPosterior)
            spread = np.sqrt(1 + (1 - window.sites[0]) * window.moments[0]).reshape(stack.shape)
            scaled = (window.coupling[:, -1] / (spread * spread[:, -1:]))[:, :-1].ravel()
            last, others = stack[:, -1].repeat(count), stack[:, :-1].ravel()
            yield last, others, scaled
            yield others, last, scaled


def given_the_others(plan: Plan, params: Array, bounds: Array) -> Components:
    mean, var, sites = _cavities(plan, params, bounds)
    (p, s), every = sites, np.arange(len(mean))
    is_wide = (1 - p > _LEAST_SITE_VARIANCE) & (p > 0)
    if plan.structure.is_noise or not is_wide.any():
        return Components(every, np.ones(1), mean[:, None], np.sqrt(var))
    # The posterior has the means `centre`, and the variances q times `spread` squared.
    q = 1 - p
    centre, spread = (q * mean + var * s) / (q + p * var), np.sqrt(var / (q + p * var))
    z, logs = mean + np.sqrt(var) * _NODES[:, None], np.zeros((len(mean), len(_NODES)))
    for i, j, scaled in _near_pairs(plan, params, sites):
        i, j, scaled = i[is_wide[j]], j[is_wide[j]], scaled[is_wide[j]]
        given_mean = centre[j] + scaled * q[j] * spread[j] / spread[i] * (z[:, i] - centre[i])
        given_var = q[j] * spread[j] ** 2 * (1 - scaled**2 * q[i] * q[j])
        bare_var = 1 / (1 / given_var - p[j] / q[j])
        bare_mean = bare_var * (given_mean / given_var - s[j] / q[j])
        factor = log_mass(*((bounds[:, None, j] - bare_mean) / np.sqrt(bare_var)))
        np.add.at(logs, i, (factor + 0.5 * (bare_mean**2 / bare_var - given_mean**2 / given_var)).T)
    weights = special.softmax(logs + np.log(_WEIGHTS), axis=1)
    gaps = _NODES - (shift := weights @ _NODES)[:, None]
    second, third = (np.sum(weights * gaps**order, axis=1) for order in (2, 3))
    apart = np.clip(np.cbrt(third / second**1.5 / 1.5), -0.9, 0.9)
    sd = np.sqrt(var * second)
    means = (mean + np.sqrt(var) * shift)[:, None] + np.outer(sd * apart, _OFFSETS)
    if not np.isfinite(means).all():
        raise DomainError("A row's distribution given the others overflows at these parameters.")
    return Components(every, _SHARES, means, sd * np.sqrt(1 - apart**2))
