"""A correlation bound to a layout, cut into independent pieces of the cheapest form."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._gaussian.blocks import Blocks
from .._gaussian.form import Form, FormBar
from .._support.transforms import Block
from .._support.types import Array
from ._effects import Effects
from ._layout import Layout, arrange, content_hashes, crossed_codes, scramble

Pullback = Callable[[Array], Array]  # from the adjoint of some matrices to that of the parameters

# Pieces this small stay in cache, and give threads and Ctrl-C their turns.
ROWS_PER_PIECE = 8192
_ENTRIES_PER_PIECE = 2**18


class Piece:
    """Some groups that are evaluated together. Their log probability counts ``sign`` times."""

    rows: Array
    sign = 1
    width = 1  # of its largest dense matrix
    is_sparse = False
    work = 0.0  # rough operations in one sweep of EP, where they are many

    @property
    def n_noise(self) -> int:
        return len(self.rows)

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        raise NotImplementedError

    def earlier(self, count: int) -> Array:
        """For each row, the ``count`` earlier rows that say most about it, padded first with -1."""
        raise NotImplementedError

    @property
    def own(self) -> Array:
        """Which rows the piece predicts, as against only conditions on."""
        return np.ones(len(self.rows), bool)


class BlockPiece(Piece):
    def __init__(self, structure: "Structure", stack: Array, sign: int = 1, given: int = 0) -> None:
        self.structure = structure
        self.stack = stack
        self.sign = sign
        self.given = given
        self.rows, self.width = stack.ravel(), stack.shape[1]
        self.work = len(stack) * float(self.width) ** 3
        self.distinct, self.patterns = stack, np.arange(len(stack))
        if structure.kinds is not None and len(stack) > 1:
            kinds = structure.kinds[stack]
            _, first, patterns = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
            if len(first) < len(stack):
                self.distinct, self.patterns = stack[first], patterns.ravel()

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        matrices, pullback = self.structure.matrices(params, self.distinct)
        return Blocks(matrices, self.patterns), lambda form_bar: pullback(form_bar[0])

    def earlier(self, count: int) -> Array:
        m = self.width
        closeness = abs(self.structure.matrices(self.structure.starts[0], self.distinct)[0])
        closeness = np.where(np.tri(m, k=-1, dtype=bool), closeness, -1)
        best = np.sort(np.argsort(closeness, axis=2, kind="stable")[:, :, -count:], axis=2)
        best = np.sort(np.where(best < np.arange(m)[:, None], best, -1), axis=2)[self.patterns]
        rows = np.where(best < 0, -1, self.stack[np.arange(len(best))[:, None, None], best])
        padding = (0, 0), (count - rows.shape[2], 0)
        return np.pad(rows.reshape(len(self.rows), -1), padding, constant_values=-1)

    @property
    def own(self) -> Array:
        return np.tile(np.arange(self.width) >= self.given, len(self.stack))


def in_batches(stack: Array) -> Iterator[Array]:
    """A (blocks, m) array of rows, a piece's worth at a time."""
    m = stack.shape[1]
    step = max(1, min(ROWS_PER_PIECE // m, _ENTRIES_PER_PIECE // m**2))
    return (stack[at : at + step] for at in range(0, len(stack), step))


def stacks(order: Array, edges: Array) -> Iterator[Array]:
    """The stretches of ``order`` between ``edges``, in batches of one size."""
    sizes = np.diff(edges)
    for size in np.unique(sizes):
        yield from in_batches(order[edges[:-1][sizes == size, None] + np.arange(size)])


def numerical_pullback(
    build: Callable[[Array], Array], params: Array, blocks: list[Block]
) -> Pullback:
    """Central differences of the matrices alone, one-sided at the end of a parameter's range."""

    def pullback(bar: Array) -> Array:
        slopes = np.empty(len(params))
        for index, (lower, upper) in enumerate(ends for block in blocks for ends in block.ranges):
            value, unit = params[index], np.arange(len(params)) == index
            room = min(value - lower, upper - value)
            scale = (abs(value) or 1.0) if np.isinf(room) else room + 1e-4 * (abs(value) or 1.0)
            high = min(value + 1e-5 * scale, upper)
            low = max(value - 1e-5 * scale, lower)
            change = build(np.where(unit, high, params)) - build(np.where(unit, low, params))
            slopes[index] = np.vdot(bar, change) / (high - low)
        return slopes

    return pullback


class Structure:
    """The dense form, which needs only `matrices`. Subclasses with a cheaper form say so."""

    display = "clusters"  # or "series" or "space": which diagnostic plots suit it
    separation_name = "Distance"
    avoid_dense = "Split the rows with groups="
    is_dense = True
    is_exchangeable = False
    predicts_from_neighbours = False  # and not from all the observed rows of a unit
    ties_distant_rows = False  # whether that leaves out rows that another term links
    has_no_filter = False  # whether some rows have no distribution given the earlier ones
    n_searches = 1  # from how many of the best starts to look for the maximum
    n_partners = 10  # of each row in a pairwise likelihood, by default

    # What a sum or a product asks of its parts.
    state_size = 0  # of its chain, if it is one
    has_effects = False
    has_nugget = False
    is_sum = False
    parts: Sequence["Structure"] = ()
    titles: Sequence[str] = ()
    places: Array | None = None  # of the rows on the line that it runs along

    def __init__(self, layout: Layout, blocks: list[Block], starts: Any) -> None:
        self.layout, self.blocks = layout, blocks
        self.names = [name for block in blocks for name in block.names]
        self.starts = np.array(starts, dtype=float).reshape(len(starts), len(self.names))
        self.kinds: Array | None = None  # rows of one kind are alike to `matrices`

    @property
    def source(self) -> "Structure":
        """The structure that says what the matrix is, which this one may only have recast."""
        return self

    @property
    def leaves(self) -> list["Structure"]:
        return [self]

    def walk(self, offset: int = 0) -> Iterator[tuple["Structure", int]]:
        """The structure and all its parts, each with the position of its first parameter."""
        yield self, offset

    @property
    def terms(self) -> list["Structure"]:
        """Those of all the sums within it."""
        return [term for part, _ in self.source.walk() if part.is_sum for term in part.parts]

    @property
    def spatial_part(self) -> "Structure | None":
        return next((leaf for leaf in self.source.leaves if leaf.display == "space"), None)

    @property
    def line(self) -> Array:
        """Each row's place in its series."""
        lines = (leaf.places for leaf in self.source.leaves if leaf.display == "series")
        return next((line for line in lines if line is not None), self.layout.time)

    @property
    def neighbors(self) -> int | None:
        """How many the Vecchia approximation was asked to use."""
        asked = [leaf.neighbors for leaf in self.leaves if leaf is not self]
        return max(filter(None, asked), default=None)

    @cached_property
    def alike(self) -> Array | None:
        """Codes of the rows that repeat a time or a site. None if its rank may be lower still."""
        return np.arange(len(self.layout))

    @cached_property
    def alike_in_parts(self) -> Array:
        """`alike`, which in a sum or a product gives a correlation of 1, within each unit."""
        assert self.alike is not None
        return crossed_codes(self.units, self.alike)

    @property
    def is_full_rank(self) -> bool:
        return self.alike is not None and self.alike_in_parts.max() + 1 == len(self.layout)

    @cached_property
    def is_noise(self) -> bool:
        return not self.names and bool(np.bincount(self.units).max() == 1)

    def explain_boundary(self, params: Array, flagged: Array) -> list[str]:
        """In plain words, what it means that some of its own parameters are on the boundary."""
        return []

    def further_starts(self, params: Array, scores: Array) -> list[Array]:
        """Where else to look, if a maximum at ``params`` may well be only a local one."""
        return []

    def remarks(self) -> list[str]:
        """What the summary says, lest the correlation be taken for another."""
        return []

    def is_chain_along(self, order: Array, runs: Array) -> bool:
        """Whether it is a chain in each run of the rows in this order. ``runs`` are their codes."""
        return False

    def moves(self, before: Array, after: Array) -> list[Array]:
        """Columns that describe the step between each two rows, for `transitions`."""
        raise NotImplementedError

    def transitions(self, params: Array, moves: Iterator[Array]) -> tuple[Array, Array]:
        """T (copies, moves, r, r) and g (copies, r), for complex (copies, k) ``params``."""
        raise NotImplementedError

    def effects(self, rows: Array, copies: Array) -> Effects | None:
        """For some rows, which are independent where their ``copies`` differ."""
        return None

    def neighbour_space(self) -> Array | None:
        """Coordinates of the rows in which neighbours are about 1 apart."""
        return None

    def with_more_neighbours(self, factor: int) -> "Structure":
        return self

    def require_estimable(self) -> None:
        """Refuse rows that say nothing of a parameter."""

    def require_distinct(self) -> None:
        """Refuse rows whose correlation is 1 whatever the parameters."""

    def require_tied_repeats(self, whole: "Structure") -> None:
        """Refuse rows that repeat a label, if neither it nor the rest of the whole links them."""

    def telling_pairs(self) -> list[Array]:
        """Arrays of (any, 2) rows that it links, of which a sample of its unit's pairs may miss."""
        return []

    def require_memory(self) -> None:
        if self.is_dense:
            self.layout.require_memory(np.bincount(self.units).max(), self.avoid_dense)

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        """The correlation matrices of a (blocks, m) array of rows, each block within one group."""
        raise NotImplementedError

    def matrix(self, params: Array, rows: Array) -> Array:
        """That of one block."""
        return self.matrices(params, rows[None])[0][0]

    @cached_property
    def units(self) -> Array:
        """Codes of the sets of rows that are independent whatever the parameters."""
        return self.layout.groups

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        """The rows of each unit in the order of prediction, and the units' edges."""
        return arrange(self.units, [self.layout.positions, self.layout.time], self.layout.ranks)

    def content_keys(self) -> list[Array]:
        """Sort keys that tell rows of equal rank apart, by their place and their companions."""
        hashes = scramble(self.layout.ranks)
        sets = [
            codes
            for leaf in self.leaves
            for codes in (leaf.units, *leaf.companions())
            if 0 < codes.max() < len(codes) - 1
        ]
        for _ in range(2):
            hashes = sum((content_hashes(codes, hashes) for codes in sets), hashes * np.uint64(3))
        fixed = (leaf.kinds if leaf.places is None else leaf.places for leaf in self.leaves)
        return [hashes, *(key for key in fixed if key is not None)]

    def companions(self) -> list[Array]:
        """Codes of the rows that it ties most closely."""
        return [] if self.alike is None else [self.alike_in_parts]

    def sampling_keys(self) -> list[Array]:
        """Sort keys for the sampler: by rank, and among equals by the ranks of correlated rows."""
        ranks = self.layout.ranks
        spread, around = scramble(ranks) / 2.0**64, np.zeros(len(ranks))
        for stack in stacks(*self.sequence):
            matrices = self.matrices(self.starts[0], stack)[0]
            around[stack] = (matrices @ spread[stack][:, :, None])[:, :, 0]
        return [around.round(9), ranks]

    def cut(self, order: Array, edges: Array) -> list[Piece]:
        return [BlockPiece(self, stack) for stack in stacks(order, edges)]

    @cached_property
    def pieces(self) -> list[Piece]:
        """Pieces in an order that does not depend on that of the table."""
        self.require_memory()
        return self.cut(*arrange(self.units, self.sampling_keys(), self.layout.ranks))

    def some_pieces(self, most_rows: int) -> list[Piece]:
        """Pieces of about so many rows that stand for all. Each keeps those that it divides by."""
        every = sum(len(piece.rows) for piece in self.pieces) // most_rows
        if every < 2 or isinstance(self.kinds, np.ndarray) or len(self.pieces) < 2 * every:
            return self.pieces
        turns = np.cumsum([piece.sign > 0 for piece in self.pieces])
        return [piece for piece, turn in zip(self.pieces, turns, strict=True) if turn % every == 1]

    @cached_property
    def ordered_pieces(self) -> list[Piece]:
        """Pieces in the order of prediction."""
        self.require_memory()
        return self.cut(*self.sequence)

    def draw(self, params: Array, count: int, random: np.random.Generator) -> Array:
        """(count, n) latent draws."""
        n = len(self.layout)
        extra = sum(piece.n_noise - len(piece.rows) for piece in self.pieces)
        noise = random.standard_normal((count, n + extra))
        latent, used = noise[:, :n].copy(), 0
        for piece in self.pieces:
            form = piece.at(params)[0]
            latent[:, piece.rows] = form.colour(noise[:, used : used + form.n_noise])
            used += piece.n_noise
        return latent

    def earlier(self, count: int) -> Array:
        """`Piece.earlier` for every row."""
        earlier = np.full((len(self.layout), count), -1)
        for piece in (piece for piece in self.ordered_pieces if not piece.is_sparse):
            earlier[piece.rows[piece.own]] = piece.earlier(count)[piece.own]
        return earlier

    def nearest_pairs(self, count: int) -> Array:
        """(pairs, 2) rows: each with its ``count`` closest earlier ones."""
        earlier = self.earlier(count)
        return np.column_stack([earlier[earlier >= 0], np.nonzero(earlier >= 0)[0]])

    def pairs_within(self, distance: float) -> Array:
        raise ValueError("max_distance needs a spatial correlation. Use max_lag or neighbors.")

    def separation(self, rows: Array) -> Array:
        """The matrix of distances between some rows, where ``display`` is "space"."""
        raise NotImplementedError

    def compact_sample(self, rows: Array, size: int) -> Array:
        """At most about ``size`` of the rows, among which there are close pairs."""
        return rows[:: 1 + len(rows) // size]

    def neighbourhoods(self) -> Iterator[tuple[Array, Array, bool]]:
        """For prediction: observed rows, the new rows they serve, and whether any were left out."""
        (order, edges), is_new = self.sequence, self.layout.is_new
        for unit in np.flatnonzero(np.add.reduceat(is_new[order], edges[:-1], dtype=int)):
            yield from self.split_unit(order[edges[unit] : edges[unit + 1]], is_new)

    def split_unit(self, rows: Array, is_new: Array) -> Iterator[tuple[Array, Array, bool]]:
        yield rows[~is_new[rows]], rows[is_new[rows]], False


def submatrices(matrix: Array, stack: Array) -> Array:
    return matrix[stack[:, :, None], stack[:, None, :]]


def scatter(bar: Array, stack: Array, size: int) -> Array:
    """Reverse of `submatrices`."""
    cells = stack[:, :, None] * size + stack[:, None, :]
    return np.bincount(cells.ravel(), bar.ravel(), size * size).reshape(size, size)


def set_diagonal(matrices: Array, value: Array | float) -> Array:
    np.einsum("...ii->...i", matrices)[...] = value
    return matrices
