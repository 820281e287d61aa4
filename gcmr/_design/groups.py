"""The independent sets of rows: those that ``groups`` gives, or else that the correlation does."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._structures.layout import as_first_seen, firsts_of, is_nested
from .._support import messages
from .._support.types import Array
from .design import Design
from .timeline import Timeline


def _say_which_terms_are_cut(timeline: Timeline, keep: Array) -> None:
    groups = timeline.coded(())[0][keep]
    for names in timeline.terms:
        own = timeline.coded(names)[0][keep]
        if is_nested(own, groups):
            continue
        note = (
            f"Levels of {messages.listing(names)} recur in several groups, but groups= makes those "
            "independent, so each group has levels of its own."
        )
        timeline.notes.append(note)
        if is_nested(groups, own):
            messages.warn(
                f"{note} That term is then one of the groups themselves. To share it across them, "
                "leave groups= out, and multiply what acts within a group by Shared(...), as in "
                "Shared('id') * ARMA(1, 0).",
                UserWarning,
            )


def _labels(timeline: Timeline, keep: Array, groups: Array) -> list[Any]:
    """The ids of a term whose levels are the groups, or else their numbers."""
    firsts = firsts_of(groups)
    for names in timeline.terms:
        codes, labels = timeline.coded(names)
        if np.count_nonzero(np.bincount(codes[keep])) == len(firsts) and is_nested(
            codes[keep], groups
        ):
            return labels[codes[keep][firsts]].tolist()
    return list(range(len(firsts)))


def with_groups(design: Design, timeline: Timeline, keep: Array) -> Design:
    """From a design whose groups are its series."""
    if timeline.groups:
        _say_which_terms_are_cut(timeline, keep)
        return design
    whole = replace(design, groups=np.zeros(len(design), np.int64), group_labels=[0])
    if not timeline.correlation._id_terms:  # independent rows, such as a series, are one group
        return whole
    groups = as_first_seen(timeline.correlation._sets(whole.layout(np.inf)))[0]
    if not groups.any():
        return whole
    return replace(design, groups=groups, group_labels=_labels(timeline, keep, groups))
