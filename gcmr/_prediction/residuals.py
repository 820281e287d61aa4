"""Quantile residuals (Dunn and Smyth 1996), conditional on the earlier rows or marginal."""

import numpy as np
import pandas as pd

from .._fitting.fit import Fit
from .._gaussian.ep import fit_sites, independent_sites
from .._gaussian.ghk import Sampler, Stream
from .._gaussian.intervals import quantile, score_from_logs
from .._gaussian.lattice import whole_draws
from .._gaussian.sparse import Sparse, SparseProposal
from .._support import messages
from .._support.resources import generator
from .._support.types import Array, Seed
from ..likelihoods._predictive import filtered
from .by_response import unstacked


def _conditional_bounds(fit: Fit, bounds: Array) -> Array:
    """Phi^-1 of each row's predictive distribution function, just below and at its response."""
    method, params = fit.objective.method, fit.objective.dependence_params(fit.params)
    is_point = bounds[0] == bounds[1]
    if is_point.all() and not len(method.copula_start):
        mean, sd = filtered(method.plan, bounds, params)
        return (bounds - mean) / sd
    far = np.full(bounds.shape[1], np.inf)
    targets = [np.stack([-far, bounds[0]]), bounds, np.stack([bounds[1], far])]
    below, own, above = method.predictive_logs(bounds, params, targets)
    own[is_point] = -np.inf
    total = np.logaddexp.reduce([below, own, above])
    lower = score_from_logs(below - total, np.logaddexp(own, above) - total)
    return np.stack([lower, score_from_logs(np.logaddexp(below, own) - total, above - total)])


def _given_one_draw(
    form: Sparse, bounds: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """Bounds and a residual for each row, given a draw of the effects and the earlier rows.

    If the model is right, a draw from the posterior is one from the prior, so its innovations are
    independent and standard normal.
    """
    posterior = fit_sites(form, bounds, independent_sites(bounds), 1e-6)
    sampler = Sampler(form, posterior, bounds)
    assert isinstance(sampler.proposal, SparseProposal)
    stream = Stream(whole_draws(1), int(random.integers(2**63)))
    x = sampler.proposal.sample(stream.draws(sampler.steps, form.edges))
    found = form.standardised(x, np.vstack([bounds, x[form.graph.nodes]]))
    return found[:2], found[2]


@np.errstate(all="ignore")
def quantile_residuals(fit: Fit, kind: str, method: str, rng: Seed) -> pd.Series | pd.DataFrame:
    messages.require_choice("kind", kind, ("conditional", "marginal"))
    messages.require_choice("method", method, ("random", "mid", "interval"))
    marginal = bounds = fit.latent().bounds
    labels, random = fit.objective.layout.labels, generator(rng)
    is_conditional = kind == "conditional" and fit.objective.method.links_rows
    if is_conditional:
        bounds = _conditional_bounds(fit, bounds)
    values = quantile(bounds, random.random(len(labels)))
    pieces = fit.objective.plan.ordered_pieces if is_conditional else []
    large = [piece for piece in pieces if piece.is_sparse]
    if large:
        marginal = fit.objective.method.gaussian_bounds(
            marginal, fit.objective.dependence_params(fit.params), random
        )
    for piece in large:
        form = piece.at(fit.correlation_params)[0]
        if isinstance(form, Sparse):
            own = np.take(marginal, piece.rows, axis=1)
            bounds[:, piece.rows], values[piece.rows] = _given_one_draw(form, own, random)
    if method == "interval":
        return unstacked(fit.specification, pd.DataFrame(bounds.T, labels, ["lower", "upper"]))
    values = quantile(bounds, 0.5) if method == "mid" else values
    return unstacked(fit.specification, pd.Series(values, labels))
