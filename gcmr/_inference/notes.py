"""All that a new fit has to say."""

from .._fitting.fit import Fit
from .._fitting.fit_warnings import Note, fit_warnings
from .._support import messages
from .drift import drift_note
from .neighbours import neighbours_note


def announce(fit: Fit, choice: Note | None) -> list[str]:
    """Give its warnings, and return the notes for its summary."""
    found = choice, *fit_warnings(fit), drift_note(fit), neighbours_note(fit.by_likelihood)
    notes = list(filter(None, found))
    for message, category in notes:
        if category:
            messages.warn(message, category)
    return [message for message, _ in notes]
