"""Relatives, species and any other ids with a known matrix."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack

from .._kernels._ancestry import Ancestry
from .._structures.kinship import Descent, GivenMatrix
from .._structures.layout import Layout
from .._structures.structure import Structure
from .._support import messages
from .._support.types import Array
from .._tables import labelled, levels, rooting
from .._tables.newick import read_tree, spaced, unwrapped
from .._tables.pedigree import read_pedigree
from ._base import Correlation

_ROUNDING = 1e-6  # of a file's entries, against the largest
_NO_LENGTH = 1e-10  # of a branch, against the depth of the tree
_USUAL_DIAGONAL = 0.1, 10.0  # a relationship matrix whose mean lies beyond is in other units


def _checked_matrix(given: Any) -> tuple[Array, Array]:
    matrix, ids = labelled.square_matrix(given, "The matrix of Related")
    matrix = np.array(matrix.toarray() if sparse.issparse(matrix) else matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"Related needs a square matrix, but its shape is {matrix.shape}.")
    if ids is None and isinstance(given, pd.DataFrame):
        repeated = messages.listing(given.index[given.index.duplicated()].unique())
        raise ValueError(f"The matrix of Related repeats the ids {repeated}. Keep one of each.")
    ids = np.arange(len(matrix)).astype(object) if ids is None else ids
    for is_bad, fault, remedy in (
        (~np.isfinite(matrix), "missing or infinite", "Use 0 for unrelated ids."),
        (abs(matrix - matrix.T) > _ROUNDING * abs(matrix).max(), "not symmetric", "Mirror them."),
        (np.diag(matrix.diagonal() <= 0), "not positive", "Give similarities, not distances."),
    ):
        if is_bad.any():
            pairs = list(zip(*(ids[at].tolist() for at in np.nonzero(is_bad)), strict=True))
            raise ValueError(
                f"The matrix of Related is {fault} in entries {messages.listing(pairs)}. {remedy}"
            )
    return 0.5 * (matrix + matrix.T), ids


def _is_definite(matrix: Array, ids: Array) -> bool:
    """False if it is only semidefinite."""
    factor, failed = lapack.dpotrf(matrix)
    if not failed and (factor.diagonal() ** 2 > _ROUNDING * matrix.diagonal()).all():
        return True
    values, axes = np.linalg.eigh(matrix)
    if values[0] < -_ROUNDING * values[-1]:
        culprits = messages.listing(ids[np.argsort(-abs(axes[:, 0]))[:3]])
        raise ValueError(
            f"The matrix of Related is not positive semidefinite: it has the eigenvalue "
            f"{values[0]:.3g}, mostly from the ids {culprits}. "
            f"Check their entries, or add {-values[0]:.2g} to the diagonal."
        )
    return False


def _is_even(diagonal: Array) -> bool:
    return bool(np.ptp(diagonal) <= _ROUNDING * diagonal.max())


def _reject_tips_at_root(labels: Array) -> None:
    if len(labels):
        raise ValueError(
            f"The tips {messages.listing(labels)} lie at the root of the tree, where they have no "
            "variance. Give their branches a length, or drop them."
        )


def _as_descent(parents: Array, lengths: Array, tips: Array) -> tuple[Array, float, Array, Array]:
    """A tree is a pedigree in which each node has one parent, and inherits all of its value."""
    return (
        np.column_stack([parents, np.full(len(parents), -1)]).astype(np.int64),
        1.0,
        lengths,
        tips,
    )


class Related(Correlation):
    """A known matrix between ids: two rows get the entry for their ids.

    As a term of a sum its parameter ``corr.related`` is its share of the latent variance, such as
    a heritability or Pagel's lambda. Ids may repeat, and the matrix may hold ids with no rows.
    `Independence` is added only if the whole would be singular, so with one row for each id, add it
    yourself to get a residual.

    Parameters
    ----------
    matrix : DataFrame or array_like
        Symmetric, positive semidefinite, and labelled by the ids; without labels they are 0, 1, ...
        A diagonal that is constant over the ids with rows is scaled to 1, and so is the mean of one
        that is below 0.1 or above 10. Any other is kept, and shares refer to a diagonal of 1.
    id : str
        The column of the rows' ids.
    name : str, default "related"
        For its share, to tell two of them apart.

    See Also
    --------
    from_tree, from_pedigree

    Examples
    --------
    >>> from gcmr.correlations import Independence, Related
    >>> Related.from_tree("((a:1,b:1):2,c:3);", id="species") + Independence()
    Related(tree, id='species') + Independence()
    """

    _is_composed = True
    _matrix: Array
    _descent: tuple[Array, float, Array, Array]  # parents, weight, variances, and the ids' nodes

    def __init__(self, matrix: Any, id: Any, name: str = "related") -> None:
        self._matrix, ids = _checked_matrix(matrix)
        self._is_definite = _is_definite(self._matrix, ids)
        self._describe("matrix", id, name, ids, self._matrix.diagonal().copy())

    def _describe(self, kind: str, column: Any, name: str, ids: Any, diagonal: Array) -> None:
        if not (np.isscalar(column) and isinstance(name, str) and name):
            raise ValueError(
                'Related takes the name of one column, as in Related(..., id="animal").'
            )
        self.id, self.name, self.columns, self._kind = column, name, (column,), kind
        self._ids, self._diagonal = np.asarray(ids, object), diagonal
        self._is_even = _is_even(diagonal)

    @classmethod
    def from_tree(cls, tree: Any, id: Any, name: str = "related") -> Self:
        """For the tips of a tree: the length of the path that two share, over the greatest depth.

        Depths count from the latest common ancestor of the tips that have rows, so other tips
        change nothing. Beside `Independence`, the share is Pagel's lambda: where the depths differ,
        a tip's residual variance grows with its depth too. Time and memory are linear in the tips.

        Parameters
        ----------
        tree : str, path or file
            In the Newick format, with branch lengths. An underscore in a label matches a space.
        id, name
            As for `Related`.

        Returns
        -------
        Related
        """
        parents, lengths, tips, labels = read_tree(tree)
        depths = rooting.depths_of(parents, lengths)
        # A branch of no length joins its two ends, and the root has no variance.
        is_kept = lengths > _NO_LENGTH * depths.max()
        places = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        for node in np.flatnonzero(~is_kept)[1:]:
            places[node] = places[parents[node]]
        _reject_tips_at_root(np.array(labels)[places[tips] < 0])
        related = cls.__new__(cls)
        related._describe("tree", id, name, list(map(unwrapped, labels)), depths[tips])
        related._descent = _as_descent(places[parents[is_kept]], lengths[is_kept], places[tips])
        return related

    @classmethod
    def from_pedigree(
        cls,
        pedigree: Any,
        id: Any,
        name: str = "related",
        *,
        sire: Any = None,
        dam: Any = None,
        animal: Any = None,
        unknown: Any = (),
        hermaphrodite: bool = False,
    ) -> Self:
        """For the animals of a pedigree: their additive relationship, with inbreeding.

        Parameters
        ----------
        pedigree : table
            A row for each animal with its parents, in any order. A parent needs no row.
        id, name
            As for `Related`.
        sire, dam : str, optional
            The pedigree's columns of parents. By default those headed "sire", "father" or "dad",
            and "dam", "mother", "mum" or "mom".
        animal : str, optional
            Its column of ids. By default that called as ``id`` is, or else "id" or "animal".
        unknown : label or list of labels, optional
            What stands for an unknown parent, besides a blank, 0, "NA", "." and "*".
        hermaphrodite : bool, default False
            Whether one individual may be both a sire and a dam, as in many plants.

        Returns
        -------
        Related
        """
        headers = {"animal": animal, "sire": sire, "dam": dam}
        ids, parents = read_pedigree(pedigree, id, headers, unknown, hermaphrodite)
        diagonal, variances = Ancestry(parents, 0.5, np.ones(len(ids))).breed()
        if (is_fixed := variances < _NO_LENGTH).any():
            raise ValueError(
                f"The parents of {messages.listing(ids[is_fixed])} are wholly inbred, which leaves "
                "them no variance of their own. Give each such line one id."
            )
        related = cls.__new__(cls)
        related._describe("pedigree", id, name, ids, diagonal)
        related._descent = parents, 0.5, variances, np.arange(len(ids), dtype=np.int64)
        return related

    def _rooted(self, used: Array) -> tuple[Self, Array]:
        """Hung from the common ancestor of the ``used`` tips, and which of its tips those are."""
        parents, _, lengths, tips = self._descent
        root, other = rooting.common_ancestor(parents[:, 0], tips[used]), copy.copy(self)
        if root < 0 or np.ptp(tips[used]) == 0:
            return other, used
        parents, lengths, numbers = rooting.rerooted(parents[:, 0], lengths, root)
        is_kept = tips != root
        _reject_tips_at_root(self._ids[used & ~is_kept])
        other._ids, tips = self._ids[is_kept], numbers[tips[is_kept]]
        other._diagonal = rooting.depths_of(parents, lengths)[tips]
        other._descent = _as_descent(parents, lengths, tips)
        return other, used[is_kept]

    def _for_rows(self, codes: Array) -> Self:
        """A copy on the scale of the ids that have observed rows, so that no others count."""
        used = np.isin(np.arange(len(self._ids)), codes)
        other, used = self._rooted(used) if self._kind == "tree" else (copy.copy(self), used)
        diagonal = other._diagonal[used]
        other._is_even, scale = _is_even(diagonal), diagonal.max()
        if self._kind == "tree":
            parents, weight, lengths, tips = other._descent
            other._descent = parents, weight, lengths / scale, tips
        elif not other._is_even:
            is_usual = _USUAL_DIAGONAL[0] <= diagonal.mean() <= _USUAL_DIAGONAL[1]
            scale = 1.0 if is_usual else diagonal.mean()
        if self._kind == "matrix" and scale != 1:
            other._matrix = self._matrix / scale
        other._diagonal = other._diagonal / scale
        return other

    @property
    def _column_roles(self) -> dict[Any, str]:
        return {self.id: "ids"}

    @property
    def _grouping_columns(self) -> list[Any]:
        return [self.id]

    @property
    def _label(self) -> str:
        return self.name

    def _arguments(self) -> str:
        return f"{self._kind}, id={self.id!r}" + f", name={self.name!r}" * (self.name != "related")

    def _codes(self, values: Array, labels: pd.Index, is_strict: bool = True) -> Array:
        """Places among the ids, and beyond them for each new row that has no id."""
        if self._ids is None:
            raise ValueError(
                f"This needs the ids of {self!r}, which remove_data() has removed. Fit the model "
                "again, or save it with its data."
            )
        codes = levels.match(values, self._ids, f"Column {self.id!r}", are_ids=is_strict)
        if self._kind == "tree" and codes.min() < 0:
            respelt = map(spaced, values[codes < 0]), map(spaced, self._ids)
            codes[codes < 0] = levels.match(*respelt, f"Column {self.id!r}", are_ids=is_strict)
        strangers = [at for at in np.flatnonzero(codes < 0) if levels.is_no_id(values[at])]
        codes[strangers] = len(self._ids) + np.arange(len(strangers))
        if codes.min() < 0:
            unknown = pd.unique(values[codes < 0])
            raise ValueError(
                f"Column {self.id!r} has ids that the {self._kind} lacks: "
                f"{messages.listing(unknown)}, in {messages.rows(labels, codes < 0)}."
                f"{messages.suggestion(unknown[0], self._ids[:5000])} Correct them, add them to "
                f"the {self._kind}, or drop those rows."
            )
        return codes

    def _diagonal_at(self, values: Array, labels: pd.Index) -> Array:
        codes = self._codes(values, labels, is_strict=False)
        return np.append(self._diagonal, 1.0)[np.minimum(codes, len(self._ids))]

    def _sets(self, layout: Layout) -> Array:
        """The few clades at the root of a tree are no groups."""
        return layout.groups if self._kind == "tree" else self._bind(layout).units

    def _bind(self, layout: Layout) -> Structure:
        values, source = layout.table[self.id][layout.positions], self
        codes = self._codes(values, layout.labels, not layout.is_of_old_file)
        if self._kind != "pedigree" and not layout.is_of_old_file:
            source = self._for_rows(codes[~layout.is_new])
            codes = codes if source._ids is self._ids else source._codes(values, layout.labels)
        return (GivenMatrix if self._kind == "matrix" else Descent)(layout, source, codes)
