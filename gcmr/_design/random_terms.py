"""lme4's terms in brackets, such as ``(days | subject)``, as `Shared` correlations."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import Any

from .._formula.expansion import RandomTerm
from .._formula.tokens import column_of, source
from .._formula.tree import Formula, atoms
from ..correlations import Shared

_NAME_OF_IDS = re.compile(r"(.*[_. ])?(id|subj|subject|patient|participant)", re.IGNORECASE)


def as_shared(
    terms: Sequence[RandomTerm], are_numbers: Callable[[str], bool] = lambda slopes: False
) -> list[Shared]:
    """Slopes before two bars become a term each, as in lme4, once they are known to be numbers."""
    found = []
    for term in terms:
        if not term.are_correlated and are_numbers(term.slopes):
            found += [Shared(*term.columns, slopes=slopes) for slopes in term.apart]
        else:
            found.append(Shared(*term.columns, slopes=term.slopes, correlated=term.are_correlated))
    return found


def reject_lost_brackets(formula: Formula, id_columns: Collection[Any]) -> None:
    """Without its brackets, (1 | id) is a valid dispersion part."""
    if formula.dispersion is None:
        return
    names = [
        column_of(atom.tokens) if len(atom.tokens) == 1 else None
        for atom in atoms(formula.dispersion)
    ]
    sign, last = formula.mean.items[-1]
    ends_in_one = len(formula.mean.items) > 1 and sign > 0 and source(last.tokens) == "1"
    ids = [name for name in names if name and (name in id_columns or _NAME_OF_IDS.fullmatch(name))]
    if all(names) and "1" not in names and (ends_in_one or ids):
        grouping = source(formula.dispersion.tokens)
        raise ValueError(
            f"In {formula.text!r}, {grouping} is the dispersion part, but looks like a random "
            f"effect that has lost its brackets. If rows share its levels, write (1 | {grouping}). "
            f"If the dispersion is meant, write | 1 + {grouping}."
        )
