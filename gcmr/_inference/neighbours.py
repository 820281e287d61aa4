"""How far Vecchia's approximation is off, where other terms link rows that are not neighbours."""

import numpy as np

from .._fitting.fit import Fit
from .._fitting.fit_warnings import Note
from .._forms.neighbours import Vecchia, by_neighbours
from ..exceptions import AccuracyWarning
from ..likelihoods._method import WarmStart

_MOST_SHIFT, _MOST_GAIN = 0.1, 1.0  # in standard errors, and of the log-likelihood


@np.errstate(all="ignore")
def neighbours_note(fit: Fit) -> Note | None:
    """From one Newton step on the likelihood with three times as many."""
    plan, is_full = fit.objective.plan, fit.method.kind == "full"
    if not (isinstance(plan, Vecchia) and plan.tied_sets() and fit.estimate.converged and is_full):
        return None
    wider = fit.specification.objective_of(by_neighbours(plan.structure, 3 * plan.count))
    (value, slopes), (better, better_slopes) = (
        each.approximation().evaluate(fit.params, WarmStart(1e-6))
        for each in (fit.objective.with_penalty(None), wider)
    )
    cov = fit.estimate.cov
    shifts = abs(cov @ (better_slopes - slopes)) / np.sqrt(cov.diagonal())
    shift, gain = np.max(shifts, where=fit.has_error, initial=0), better - value
    note = (
        f"Three times the neighbors would move the estimates by up to {shift:.2f} standard errors, "
        f"and the log-likelihood by {gain:.1f}."
    )
    if shift <= _MOST_SHIFT and abs(gain) <= _MOST_GAIN:
        return note, None
    remedy = "Other terms link rows that lie far apart. Raise neighbors=, or leave it out."
    return f"{note} {remedy}", AccuracyWarning
