"""How far Vecchia's approximation is off, where other terms link rows that are not neighbours."""

import numpy as np

from .._fitting.fit import Fit
from .._fitting.fit_warnings import Note
from ..exceptions import AccuracyWarning
from ..likelihoods._method import WarmStart

_MOST_SHIFT, _MOST_GAIN = 0.1, 1.0  # in standard errors, and of the log-likelihood


@np.errstate(all="ignore")
def neighbours_note(fit: Fit) -> Note | None:
    """From one Newton step on the likelihood with three times as many."""
    structure = fit.objective.structure
    if not (structure.ties_distant_rows and fit.estimate.converged and fit.method.kind == "full"):
        return None
    wider = fit.specification.objective_of(structure.with_more_neighbours(3))
    (value, slopes), (better, better_slopes) = (
        each.approximation().evaluate(fit.params, WarmStart(1e-6))
        for each in (fit.objective, wider)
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
