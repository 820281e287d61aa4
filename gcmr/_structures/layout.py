"""What a correlation is told about the rows: where each one lies, and never its response."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support import messages
from .._support.resources import GIB
from .._support.types import Array
from .._tables import frames, levels

_SHORT = 2000  # rows, below which packing keys does not pay
_DENSE_COPIES = 16  # matrices alive at the peak of a gradient, with room to spare


@dataclass(frozen=True)
class Layout:
    groups: Array  # codes from 0
    time: Array  # in steps, where the times lie on a grid
    find_ranks: Callable[[], Array]
    labels: pd.Index
    positions: Array  # in the user's table
    table: dict[Any, Array]  # the correlation's columns, for all rows of that table
    in_subset: Array  # likewise
    memory_limit: float
    n_new: int = 0  # so many last rows are to be predicted
    served: Array | slice = field(default_factory=lambda: slice(None))  # by one level's parameters
    is_of_old_file: bool = False  # see `Design`

    @classmethod
    def of_group(
        cls, rows: pd.DataFrame, columns: Sequence[Any], formulas: list[str], in_steps: bool
    ) -> "Layout":
        """The rows that `Correlation.matrix` is given. Without a time, they are one step apart."""
        positions = np.arange(len(rows))
        time = rows["time"].to_numpy() if "time" in rows else positions
        if in_steps and (time.dtype.kind not in "iuf" or np.any(time % 1)):
            raise ValueError('rows["time"] must count whole steps. Number the occasions 1, 2, ...')
        table = {name: frames.named_column(rows, name, "matrix").to_numpy() for name in columns}
        for formula in formulas:
            from formulaic import model_matrix

            design = model_matrix(formula, rows, na_action="raise")
            table |= design_columns(formula, list(design.columns), design.to_numpy(float))
        everything = np.ones(len(rows), bool)
        return cls(
            0 * positions, time, positions.copy, rows.index, positions, table, everything, np.inf
        )

    def __len__(self) -> int:
        return len(self.groups)

    @cached_property
    def ranks(self) -> Array:
        """An order of the rows that owes nothing to their position, labels or units."""
        return self.find_ranks()

    @property
    def is_new(self) -> Array:
        return np.arange(len(self)) >= len(self) - self.n_new

    def repeats(self, codes: Array) -> Array:
        """Which observed rows share their group and code with another."""
        pairs = pd.DataFrame({"group": self.groups, "code": codes, "new": self.is_new})
        return pairs.duplicated(keep=False).to_numpy() & ~self.is_new

    def ids(self, what: str) -> Array | None:
        """Each row's label in ``what``, if the table has those labels."""
        return self.table[ids_key(what)][self.positions] if ids_key(what) in self.table else None

    def locate(self, length: int, what: str, ids: Array | None = None) -> Array:
        """Where each row is in an array that the user gave by row: by label or by position."""
        own = self.ids(what)
        if ids is not None and own is not None:
            found = levels.match(own, ids, what, are_ids=not self.is_of_old_file)
            if (found < 0).any():
                raise ValueError(
                    f"{what} lacks the labels {messages.listing(pd.unique(own[found < 0]))}, of "
                    f"{messages.rows(self.labels, found < 0)}. Correct them, or add those rows."
                )
            return found
        if length == len(self.in_subset):
            return self.positions
        if length == self.in_subset.sum():
            return (np.cumsum(self.in_subset) - 1)[self.positions]
        if self.n_new:
            raise ValueError(
                f"{what} has {length} rows, which do not cover the new ones. Pass correlation= "
                "with the rows of the data followed by the new rows, or predict rows of the data "
                "whose response is missing."
            )
        raise ValueError(
            f"{what} has {length} rows, but the data have {len(self.in_subset)}. Give one for each "
            "row of the data, in the same order, including rows with missing values."
        )

    def column(self, name: Any) -> Array:
        """A column for the rows in use, none of which may lack it."""
        values = self.table[name][self.positions]
        missing = pd.isna(values)
        if missing.any():
            raise ValueError(
                f"The correlation's column {name!r} is missing in "
                f"{messages.rows(self.labels, missing)}. Fill it in, or drop those rows."
            )
        return values

    def codes(self, name: Any) -> Array:
        """Of such a column, in the order of their first rows."""
        known = self.table.get(codes_key(name))
        if known is not None and known[self.positions].min() >= 0:
            return as_first_seen(known[self.positions])[0]
        return pd.factorize(self.column(name))[0]

    def design(self, formula: str) -> tuple[list[str], Array]:
        """The names and the values of the columns that one of the correlation's formulas gives."""
        keys = [key for key in self.table if type(key) is tuple and key[:2] == ("design", formula)]
        return [key[2] for key in keys], np.array([self.column(key) for key in keys]).T

    @staticmethod
    def dense_gib(size: int, copies: int = _DENSE_COPIES) -> float:
        return copies * 8 * int(size) ** 2 / GIB

    def require_memory(self, size: int, remedy: str, copies: int = _DENSE_COPIES) -> None:
        needed = self.dense_gib(size, copies)
        if needed > self.memory_limit:
            raise MemoryError(
                f"A dense correlation matrix of {size} rows needs about {needed:.3g} GiB, above "
                f"the limit of {self.memory_limit:.3g} GiB. {remedy}, or raise memory_limit=."
            )


def ids_key(what: str) -> tuple[str, str]:
    """Under this key a layout's table has each row's label in the array ``what``."""
    return "ids", what


def codes_key(name: Any) -> tuple[str, Any]:
    """Under this key it may have a column of text as whole numbers, with -1 where it is missing."""
    return "codes", name


def design_key(formula: str, name: str) -> tuple[str, str, str]:
    return "design", formula, name


def design_columns(formula: str, names: list[str], design: Array) -> dict[Any, Array]:
    """A formula's design, as `Layout.design` looks for it in the table."""
    return {design_key(formula, name): design[:, at] for at, name in enumerate(names)}


def _sorted_codes(values: Array) -> Array:
    if values.dtype.kind in "if" and not values.any():
        return np.zeros(len(values), np.int64)
    if values.dtype.kind == "i" and 0 <= values.min() <= values.max() < 4 * values.size:
        return (np.cumsum(np.bincount(values) > 0) - 1)[values]  # which spares a sort
    if values.dtype.kind == "i" and (values[1:] >= values[:-1]).all():
        return np.cumsum(np.append(False, values[1:] > values[:-1]))
    return np.unique(values, return_inverse=True)[1]


def as_first_seen(codes: Array) -> tuple[Array, Array]:
    """`pandas.factorize` of codes from 0, which are mostly in that order already."""
    highest = codes if np.all(codes[1:] >= codes[:-1]) else np.maximum.accumulate(codes)
    if len(codes) and codes[0] == 0 and np.diff(highest).max(initial=0) <= 1:
        return codes, np.arange(highest[-1] + 1)
    return pd.factorize(codes)


def lexical_order(keys: Sequence[Array] | Array) -> Array:
    """`numpy.lexsort`, by one sort of whole numbers where the keys can be packed into those."""
    if (n := len(keys[0])) <= _SHORT:
        return np.lexsort(keys)
    codes = [
        key if key.dtype.kind == "i" and key.min() >= 0 else _sorted_codes(key) for key in keys
    ]
    if n * prod(int(own.max()) + 1 for own in codes) >= 2**63:
        codes = list(map(_sorted_codes, codes))
    packed, span = np.arange(n), n
    for own in codes:
        if span * (int(own.max()) + 1) >= 2**63:
            return np.lexsort(keys)
        packed += span * own.astype(np.int64, copy=False)
        span *= int(own.max()) + 1
    return np.sort(packed) % n


def crossed_codes(first: Array, *others: Array) -> Array:
    """Codes from 0 of the distinct combinations of values, in their sorted order."""
    codes = _sorted_codes(first)
    for own in map(_sorted_codes, others):
        if own.any():
            codes = _sorted_codes(codes * (own.max() + 1) + own) if codes.any() else own
    return codes


def firsts_of(codes: Array) -> Array:
    """For each code from 0, its first row."""
    firsts = np.full(codes.max() + 1, len(codes))
    np.minimum.at(firsts, codes, np.arange(len(codes)))
    return firsts


def first_rows(codes: Array) -> Array:
    """For each row, the first that has its code."""
    return firsts_of(codes)[codes]


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether the rows of each inner code have one outer code, among those that have both."""
    if not (has_both := (inner >= 0) & (outer >= 0)).all():
        inner, outer = inner[has_both], outer[has_both]
    outer_of = np.empty(inner.max(initial=0) + 1, outer.dtype)
    outer_of[inner] = outer
    return np.array_equal(outer_of[inner], outer)


def joined_codes(partitions: list[Array]) -> Array:
    """Codes of the sets of rows that the partitions connect."""
    coarsest = min(partitions, key=np.max)
    if all(codes is coarsest or is_nested(codes, coarsest) for codes in partitions):
        return crossed_codes(coarsest)
    firsts = np.cumsum([0, *(codes.max() + 1 for codes in partitions)])
    nodes = np.array(partitions) + firsts[:-1, None]
    links = np.tile(nodes[0], len(nodes)), nodes.ravel()
    graph = sparse.coo_array((np.ones(nodes.size, bool), links), (firsts[-1],) * 2)
    return crossed_codes(connected_components(graph, directed=False)[1][nodes[0]])


def scramble(codes: Array) -> Array:
    """Whole numbers to well-spread 64-bit hashes."""
    return pd.util.hash_array(np.asarray(codes, dtype=np.int64))


def ranges(firsts: Array, counts: Array) -> Array:
    """So many consecutive numbers from each first one, end to end."""
    return np.repeat(firsts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def edges_of(sorted_codes: Array) -> Array:
    """Where each run of equal codes starts, and the length."""
    changes = np.flatnonzero(sorted_codes[1:] != sorted_codes[:-1]) + 1
    return np.concatenate([[0], changes, [len(sorted_codes)]])


def gaps_within(time: Array, groups: Array) -> Array:
    """The gaps between the successive times of each group."""
    order = lexical_order([time, groups])
    return np.diff(time[order])[np.diff(groups[order]) == 0]


def lag_slots(steps: Array, groups: Array, lags: int, least_gap: int) -> tuple[Array, Array]:
    """Rows in time order, and their slots in one series that keeps their lags up to ``lags``.

    Longer gaps shrink, and groups lie further apart than ``lags``.
    """
    order = np.lexsort([steps, groups])
    gaps = np.clip(np.diff(steps[order]), least_gap, lags + 1)
    gaps[np.diff(groups[order]) != 0] = lags + 1
    return order, np.concatenate([[0], np.cumsum(gaps)]).astype(int)


def arrange(units: Array, keys: list[Array], ranks: Array) -> tuple[Array, Array]:
    """Rows sorted by unit and then by ``keys`` (the last leads), and the units' edges.

    Units are ordered by a hash of their content. Each row then meets the same uniforms however
    the table is sorted or its groups are labelled.
    """
    order = lexical_order([ranks, *keys, units])
    edges = edges_of(units[order])
    sizes = np.diff(edges)
    within = ranges(0 * sizes, sizes)
    content = np.add.reduceat(scramble(ranks[order] * len(order) + within), edges[:-1])
    by_content = np.argsort(content, kind="stable")
    sizes = sizes[by_content]
    return order[ranges(edges[by_content], sizes)], np.concatenate([[0], np.cumsum(sizes)])


def some_units(order: Array, edges: Array, chosen: Array) -> tuple[Array, Array]:
    """The order and the edges of some of the units."""
    counts = np.diff(edges)
    return order[np.repeat(chosen, counts)], np.cumsum([0, *counts[chosen]])
