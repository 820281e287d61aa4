"""All that a new fit has to say."""

from .._fitting.fit import Fit
from .._fitting.fit_warnings import fit_warnings
from .._support import messages
from .drift import drift_note
from .neighbours import neighbours_note


def announce(fit: Fit) -> list[str]:
    """Give its warnings, and return the notes for its summary."""
    notes = fit_warnings(fit) + list(filter(None, [drift_note(fit), neighbours_note(fit)]))
    for message, category in notes:
        if category:
            messages.warn(message, category)
    return [message for message, _ in notes]
