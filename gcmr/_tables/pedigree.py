"""A table of animals and their parents."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support import messages
from .._support.types import Array
from . import frames, levels

_PARENTS = ("sire", "father", "dad"), ("dam", "mother", "mum", "mom")
_UNKNOWN = ["0", "NA", ".", "*"]


def _columns(table: pd.DataFrame, id_name: Any) -> list[Any]:
    """Of the id and the two parents: by their names, or else the first three."""
    if table.shape[1] == 2 and not frames.is_numbered(table.index):
        raise ValueError("The pedigree has its ids in the index. Call reset_index() on it.")
    if table.shape[1] < 3:
        raise ValueError(
            f"A pedigree has three columns, of id, sire and dam.{frames.column_hint('', table)}"
        )
    named = {str(name).strip().lower(): name for name in table.columns}
    parents = [next((named[w] for w in words if w in named), None) for words in _PARENTS]
    ids = [name for name in (id_name, named.get("id"), named.get("animal")) if name in table]
    rest = iter(name for name in table.columns if name not in (*parents, *ids[:1]))
    return [next(rest) if name is None else name for name in (next(iter(ids), None), *parents)]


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


def read_pedigree(pedigree: Any, id_name: Any) -> tuple[Array, Array]:
    """The ids, with parents first, and each one's (2,) parents among them, or -1."""
    table = frames.as_frame(pedigree).dropna(how="all")
    if table.empty:
        raise ValueError(
            "The pedigree has no rows. Give one for each animal whose parent is known."
        )
    columns = [levels.exact(levels.ids(table[name])) for name in _columns(table, id_name)]
    cells = pd.concat([column.astype(object) for column in columns], ignore_index=True)
    cells = levels.exact(levels.ids(cells))
    codes, ids = pd.factorize(cells.astype(object).mask(levels.match(cells, _UNKNOWN) >= 0))
    codes, ids = codes.reshape(3, -1).T, ids.to_numpy(object)
    if (codes[:, 0] < 0).any():
        raise ValueError(
            f"The pedigree has no id in {messages.rows(table.index, codes[:, 0] < 0)}. A blank or "
            "0 stands for an unknown parent, so drop those rows or number the animals from 1."
        )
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
