"""A structure cut into independent pieces. The base holds each as a dense block."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._gaussian.blocks import Blocks
from .._gaussian.factor import MOST_RANK
from .._gaussian.form import Form, FormBar
from .._structures.areal import Areal
from .._structures.by_level import ByLevel
from .._structures.fields import Field
from .._structures.layout import arrange
from .._structures.responses import Responses
from .._structures.stacks import stacks
from .._structures.structure import Structure
from .._support.types import Array
from .factor import SharedEffects, crossed_effects, effects_by_level, nested_effects
from .order import sampling_keys


def dense_remedy(structure: Structure) -> str:
    """How a user can avoid a large dense matrix."""
    if isinstance(structure, Responses):
        return dense_remedy(structure.rows)
    if isinstance(structure, Areal):
        return 'Use likelihood="ghk", or Matern on the regions\' centres with neighbors='
    if isinstance(structure, Field):
        return "Give the correlation neighbors=30, for the Vecchia approximation"
    if structure.parts:
        return "Give a spatial part neighbors=30, or split the rows with groups="
    return "Split the rows with groups="


class Piece:
    """Some groups that are evaluated together. Their log probability counts ``sign`` times."""

    rows: Array
    sign = 1
    width = 1  # of its largest dense matrix
    is_sparse = False
    work = 0.0  # rough operations in one sweep of EP, where they are many
    counted = slice(0, None)  # of its rows; any others only lead into and out of those
    place = 0  # of its first row, in that row's group

    @property
    def n_noise(self) -> int:
        return len(self.rows)

    @property
    def is_whole(self) -> bool:
        return self.counted is Piece.counted

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        raise NotImplementedError

    def weights(self, by_row: Array | None) -> Array | None:
        """How often each of its rows counts, given that for all the rows."""
        if self.is_whole:
            return None if by_row is None else by_row[self.rows]
        own = np.zeros(len(self.rows))
        own[self.counted] = 1.0 if by_row is None else by_row[self.rows[self.counted]]
        return own

    def parts(self, params: Array) -> list["Piece"]:
        """Smaller pieces whose terms under EP and guided GHK are its own, to rounding."""
        return [self]

    def earlier(self, count: int) -> Array:
        """For each row, the ``count`` earlier rows that say most about it, padded first with -1."""
        raise NotImplementedError

    @property
    def own(self) -> Array:
        """Which rows the piece predicts, as against only conditions on."""
        return np.ones(len(self.rows), bool)


class BlockPiece(Piece):
    def __init__(self, structure: Structure, stack: Array, sign: int = 1, given: int = 0) -> None:
        self.structure = structure
        self.stack = stack
        self.sign = sign
        self.given = given
        self.rows, self.width = stack.ravel(), stack.shape[1]
        self.work = len(stack) * float(self.width) ** 3
        self.distinct, self.patterns = stack, np.arange(len(stack))
        if structure.kinds is not None and len(stack) > 1:
            self._share_matrices(structure.kinds[stack])

    def _share_matrices(self, kinds: Array) -> None:
        if len(np.unique(kinds[:, -1])) == len(kinds):  # which spares a slow sort of whole rows
            return
        _, first, patterns = np.unique(kinds, axis=0, return_index=True, return_inverse=True)
        if len(first) < len(kinds):
            self.distinct, self.patterns = self.stack[first], patterns.ravel()

    def at(self, params: Array) -> tuple[Form, Callable[[FormBar], Array]]:
        matrices, pullback = self.structure.matrices(params, self.distinct)
        # A piece that is divided by lies within another, which is checked.
        is_positive = self.sign < 0 or self.structure.is_surely_positive(params)
        return Blocks(matrices, self.patterns, is_positive), lambda form_bar: pullback(form_bar[0])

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


class Plan:
    name = "blocks"
    is_exchangeable = False  # whether every pair in a unit has its first parameter as correlation
    pieces_overlap = False  # whether a row may count in several
    may_integrate = False  # whether the likelihood is to use the factor form, where that serves
    has_no_filter = False  # whether some rows have no distribution given the earlier ones

    def __init__(self, structure: Structure) -> None:
        self.structure, self.layout = structure, structure.layout

    def require_memory(self) -> None:
        self.layout.require_memory(self.structure.largest_unit, dense_remedy(self.structure))

    @cached_property
    def crossed_effects(self) -> list[SharedEffects]:
        return crossed_effects(self.structure) if self.may_integrate else []

    @cached_property
    def shared_effects(self) -> list[SharedEffects]:
        """The factor form. Pieces serve wherever it does not, and all but the likelihood."""
        if self.may_integrate and isinstance(self.structure, ByLevel):
            strata = effects_by_level(self.structure)
        elif len(self.crossed_effects) == 2:
            strata = nested_effects(self.structure.units, *self.crossed_effects)
        else:
            strata = self.crossed_effects if len(self.crossed_effects) == 1 else []
        return strata if all(0 < effects.rank <= MOST_RANK for effects in strata) else []

    @cached_property
    def sequence(self) -> tuple[Array, Array]:
        """The rows of each unit in the order of prediction, and the units' edges."""
        return self.structure.sequence

    def sampling_order(self) -> tuple[Array, Array]:
        """Likewise, in an order that does not depend on that of the table."""
        return arrange(self.structure.units, sampling_keys(self.structure), self.layout.ranks)

    def cut(self, order: Array, edges: Array) -> list[Piece]:
        return [BlockPiece(self.structure, stack) for stack in stacks(order, edges)]

    @cached_property
    def pieces(self) -> list[Piece]:
        self.require_memory()
        return self.cut(*self.sampling_order())

    @cached_property
    def ordered_pieces(self) -> list[Piece]:
        """Pieces in the order of prediction."""
        self.require_memory()
        return self.cut(*self.sequence)

    def some_pieces(self, most_rows: int) -> list[Piece]:
        """Pieces of about so many rows that stand for all. Each keeps those that it divides by."""
        every = min(sum(len(own.rows) for own in self.pieces) // most_rows, len(self.pieces) // 2)
        has_kinds = self.structure.kinds is not None and self.name == "blocks"
        if every < 2 or has_kinds:
            return self.pieces
        turns = np.cumsum([piece.sign > 0 for piece in self.pieces])
        return [piece for piece, turn in zip(self.pieces, turns, strict=True) if turn % every == 1]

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


class Reordered(Plan):
    """Dense blocks, whose rows are predicted in the order of some keys. The last key leads."""

    def __init__(self, structure: Structure, keys: list[Array]) -> None:
        super().__init__(structure)
        self.sequence = arrange(structure.units, keys, self.layout.ranks)


class Unlinked(Plan):
    """Independent rows need no pieces."""

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self.pieces = self.ordered_pieces = []
