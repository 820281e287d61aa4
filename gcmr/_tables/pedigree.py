"""A table of animals and their parents."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support import messages
from .._support.types import Array
from . import frames, levels
from .columns import is_category

_HEADERS = {
    "animal": ("id", "animal"),
    "sire": ("sire", "father", "dad"),
    "dam": ("dam", "mother", "mum", "mom"),
}
_FAMILIES = ("fid", "family", "famid")
_UNKNOWN = ["0", "NA", ".", "*"]


def _headed(table: pd.DataFrame, words: Collection[str]) -> list[Any]:
    return [name for name in table.columns if str(name).strip().lower() in words]


def _column(table: pd.DataFrame, keyword: str, given: Any) -> pd.Series:
    """The one that the keyword names, or else the only one with a usual header."""
    found = _headed(table, _HEADERS[keyword]) if given is None else [given]
    if len(found) != 1:
        fault = f"could have its {keyword}s in {messages.listing(found)}"
        raise ValueError(
            f"The pedigree {fault if found else f'has no column headed {keyword!r}'}. Name the "
            f"column of {keyword}s with {keyword}=, after reset_index() if that is the index."
            f"{frames.column_hint('', table)}"
        )
    return levels.ids(frames.named_column(table, found[0], f"{keyword}="))


def _require_one_family(table: pd.DataFrame, animals: Array, ids: Array) -> None:
    """PLINK and LINKAGE files may number the members of each family from 1."""
    for name in _headed(table, _FAMILIES):
        counts = table[name].groupby(animals).nunique()
        if counts.max() > 1:
            raise ValueError(
                f"The pedigree has the ids {messages.listing(ids[counts.index[counts > 1]])} in "
                f"several families of column {name!r}. Join the family to the ids of the animals "
                "and their parents, so that each names one individual."
            )


def _require_real_parents(codes: Array, ids: Array, labels: pd.Index, hermaphrodite: bool) -> None:
    """A mark for an unknown parent would otherwise become the ancestor of all who have it."""

    def described(chosen: Array) -> str:
        rows = messages.rows(labels, np.flatnonzero(np.isin(codes[:, 1:], chosen).sum(axis=1)))
        return f"The pedigree has {messages.listing(ids[chosen])} ({rows})"

    sires, dams = (np.unique(own[own >= 0]) for own in codes[:, 1:].T)
    unlisted = np.setdiff1d(np.union1d(sires, dams), codes[:, 0])
    have_digits = all(re.search(r"\d", str(label)) for label in ids[np.unique(codes[:, 0])])
    are_marks = [
        levels.may_mean_no_id(label)
        or re.fullmatch(r"-\d+(\.0)?|unk\.?", str(label), re.IGNORECASE) is not None
        or (have_digits and not re.search(r"\d", str(label)))
        for label in ids[unlisted]
    ]
    if any(are_marks):
        marks = unlisted[are_marks]
        raise ValueError(
            f"{described(marks)} among the parents, which does not look like an animal. If it "
            f"stands for an unknown parent, give unknown={ids[marks].tolist()[:5]}. If it is an "
            "animal, give it a row of its own."
        )
    both = np.intersect1d(sires, dams)
    if len(both) and not hermaphrodite:
        raise ValueError(
            f"{described(both)} as both a sire and a dam. If that stands for an unknown parent, "
            "name it with unknown=. If sires and dams are numbered apart, give them distinct ids. "
            "For a species whose individuals can be both, give hermaphrodite=True."
        )


def _generations(parents: Array, ids: Array) -> Array:
    offspring, sides = np.nonzero(parents >= 0)
    links = parents[offspring, sides], offspring
    graph = sparse.csr_array((np.ones(len(offspring)), links), (len(ids),) * 2)
    loops = connected_components(graph, connection="strong")[1]
    if (in_loop := (np.bincount(loops)[loops] > 1) | (graph.diagonal() > 0)).any():
        raise ValueError(
            f"In the pedigree, {messages.listing(ids[in_loop])} would be their own ancestors. "
            "Correct their parents, or make those unknown."
        )
    generations, younger = np.zeros(len(ids), int), np.arange(len(ids))
    while len(younger := np.unique(graph[younger].indices)):
        generations[younger] += 1
    return generations


def read_pedigree(
    pedigree: Any, id_name: Any, headers: Mapping[str, Any], unknown: Any, hermaphrodite: bool
) -> tuple[Array, Array]:
    """The ids, with parents first, and each one's (2,) parents among them, or -1.

    ``headers`` has the column that the user gave for each of animal, sire and dam, or None.
    """
    table = frames.as_frame(pedigree).dropna(how="all")
    if table.empty:
        raise ValueError(
            "The pedigree has no rows. Give one for each animal whose parent is known."
        )
    if headers["animal"] is None and str(id_name) in frames.column_names(table):
        headers = {**headers, "animal": id_name}
    columns = [_column(table, *item) for item in headers.items()]
    if len({column.name for column in columns}) < 3:
        raise ValueError("animal=, sire= and dam= must name three different columns.")
    cells = pd.concat([levels.exact(column).astype(object) for column in columns])
    cells = levels.exact(levels.ids(cells.reset_index(drop=True))).astype(object)
    given = unknown if pd.api.types.is_list_like(unknown) else [unknown]
    marks = levels.ids(pd.Series([*_UNKNOWN, *given], dtype=object)).dropna().unique()
    cells = cells.mask(levels.match(cells, marks) >= 0)
    codes, ids = pd.factorize(cells)
    codes, ids = codes.reshape(3, -1).T, ids.to_numpy(object)
    if (codes[:, 0] < 0).any():
        raise ValueError(
            f"The pedigree has no id in {messages.rows(table.index, codes[:, 0] < 0)}. A blank or "
            "0 stands for an unknown parent, so drop those rows or number the animals from 1."
        )
    for column in columns:
        levels.reject_rounded_ids(column)
    has_text = any(isinstance(label, str) for label in ids)
    if has_text and not is_category(columns[0]) and (alike := levels.look_alikes(ids)):
        raise ValueError(
            "The pedigree has ids that differ only by case, space or leading zeros: "
            f"{messages.listing(alike)}. If they are one animal, spell them alike, as reading the "
            f"file with dtype=str may. If not, make column {columns[0].name!r} a category."
        )
    _require_one_family(table, codes[:, 0], ids)
    _require_real_parents(codes, ids, table.index, hermaphrodite)
    listed = np.unique(codes, axis=0)
    if (counts := np.bincount(listed[:, 0])).max() > 1:
        raise ValueError(
            f"The pedigree lists {messages.listing(ids[np.flatnonzero(counts > 1)])} with two sets "
            "of parents. Keep one row for each animal."
        )
    parents = np.full((len(ids), 2), -1)
    parents[listed[:, 0]] = listed[:, 1:]
    order = np.lexsort([*parents.T, _generations(parents, ids)])
    return ids[order], np.append(np.argsort(order), -1)[parents[order]].astype(np.int64)
