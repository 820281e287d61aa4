"""The independent sets of rows: those that ``groups`` gives, or else that the correlation does."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._structures.layout import as_first_seen, firsts_of, is_nested
from .._support import messages
from .._support.types import Array
from .design import Design
from .timeline import Timeline


def _check_terms_within_groups(
    timeline: Timeline, keep: Array, of_formula: Collection[tuple[Any, ...]]
) -> None:
    """A correlation acts within the groups, which cannot be meant of two kinds of term.

    In a formula, (1 | site) says that all the rows of a site share it. And a term of which most
    groups have one level would be a term of the groups themselves.
    """
    groups = timeline.coded(())[0][keep]
    for names in timeline.terms:
        codes, labels = timeline.coded(names)
        if is_nested(codes[keep], groups):
            continue
        pairs = pd.DataFrame({"level": codes[keep], "group": groups}).drop_duplicates()
        spread = pairs["level"][pairs["level"].duplicated()].unique()
        if names in of_formula or pairs["group"].value_counts().median() == 1:
            raise ValueError(
                f"Levels of {messages.listing(names)} recur in several groups "
                f"({messages.listing(labels[spread])}), but groups= makes those independent. To "
                "share a level across them, leave groups= out, and multiply what acts within a "
                "group by its column, as in Shared('id') * ARMA(1, 0). If each group has levels of "
                f"its own, name both columns, as in (1 | id:{names[-1]})."
            )
        timeline.notes.append(
            f"Levels of {messages.listing(names)} recur in several groups, but groups= makes those "
            "independent, so each group has levels of its own."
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


def with_groups(
    design: Design, timeline: Timeline, keep: Array, of_formula: Collection[tuple[Any, ...]]
) -> Design:
    """From a design whose groups are its series. ``of_formula`` are its random terms' columns."""
    if timeline.groups:
        _check_terms_within_groups(timeline, keep, of_formula)
        return design
    whole = replace(design, groups=np.zeros(len(design), np.int64), group_labels=[0])
    if not timeline.correlation._id_terms:  # independent rows, such as a series, are one group
        return whole
    groups = as_first_seen(timeline.correlation._sets(whole.layout(np.inf)))[0]
    if not groups.any():
        return whole
    return replace(design, groups=groups, group_labels=_labels(timeline, keep, groups))
