"""A known matrix between ids, given whole or by the descent of a tree or a pedigree."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._kernels._ancestry import Ancestry
from .._support.types import Array
from .clustered import Noise
from .effects import Effects, Values
from .layout import Layout, crossed_codes
from .stacks import agree, submatrices
from .structure import Pullback, Structure


class Kinship(Structure):
    """``codes`` place the rows among the ids of the ``source``; beyond those they are strangers."""

    def __init__(self, layout: Layout, source: Any, codes: Array) -> None:
        super().__init__(layout, [], [[]])
        self.source, self.codes, self.n_ids = source, codes, len(source._ids)
        self.known = np.minimum(codes, self.n_ids)  # with one place for all strangers
        self.scales = np.append(source._diagonal, 1.0)[self.known] ** -0.5
        self.diagonal = None if source._is_even else self.scales**-2

    def require_estimable(self, is_alone: bool) -> None:
        groups = self.layout.groups
        if not groups.any() or crossed_codes(groups, self.codes).max() > groups.max():
            return
        whole = type(self)(replace(self.layout, groups=0 * groups), self.source, self.codes)
        if crossed_codes(whole.units, self.codes).max() > whole.units.max():
            raise ValueError(
                f"Each group has one id of {self.source!r}, and groups are independent, so no "
                "relatives would be correlated. Leave groups= out, and multiply what acts within "
                f"a subject by Shared({self.source.id!r})."
            )

    def _among(self, codes: Array) -> Array:
        """The covariances of (blocks, m) ids."""
        raise NotImplementedError

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        codes, scales = self.codes[stack], self.scales[stack] * (self.codes[stack] < self.n_ids)
        matrices = self._among(codes % self.n_ids) * scales[:, :, None] * scales[:, None, :]
        matrices[agree(codes)] = 1
        return matrices * agree(self.layout.groups[stack]), lambda bar: np.empty(0)

    def _units(self, families: Array) -> Array:
        """From a code for each id."""
        own = np.where(self.codes < self.n_ids, families[self.codes % self.n_ids], -self.codes)
        return crossed_codes(self.layout.groups, own)

    @property
    def level_labels(self) -> Array:
        """Spelt as in the table, where they have rows."""
        labels = self.source._ids.copy()
        labels[self.codes] = self.layout.column(self.source.id)
        return labels

    def level_variances(self) -> Array:
        return self.source._diagonal

    def covariances(self, params: Array, chosen: Array, rows: Array) -> Array:
        used, back = np.unique(self.codes[rows], return_inverse=True)
        return self._among(np.r_[chosen, used][None])[0, : len(chosen), len(chosen) :][:, back]


class GivenMatrix(Kinship):
    def __init__(self, layout: Layout, source: Any, codes: Array) -> None:
        super().__init__(layout, source, codes)
        self.matrix_of_ids = source._matrix
        used = np.unique(codes[codes < self.n_ids])
        own = self.matrix_of_ids[np.ix_(used, used)]
        families = np.zeros(self.n_ids, int)
        families[used] = connected_components(sparse.csr_array(own != 0), directed=False)[1]
        self.units, self.alike = self._units(families), codes if source._is_definite else None

    def _among(self, codes: Array) -> Array:
        return submatrices(self.matrix_of_ids, codes)


class Descent(Kinship):
    """Each node is ``weight`` times the sum of its parents, plus noise of its own variance."""

    has_effects = True
    keeps_all = False  # whether the effects include nodes that are no row's ancestors

    def __init__(self, layout: Layout, source: Any, codes: Array) -> None:
        super().__init__(layout, source, codes)
        self.parents, self.weight, self.variances, self.nodes_of_ids = source._descent
        beyond = codes - self.n_ids + len(self.parents)
        self.nodes = np.where(codes < self.n_ids, self.nodes_of_ids[codes % self.n_ids], beyond)
        self.alike = self.nodes

    def _ancestry(self) -> Ancestry:
        return Ancestry(self.parents, self.weight, self.variances)

    def _among(self, codes: Array) -> Array:
        return self._ancestry().among(self.nodes_of_ids[codes])

    def _with_ancestors(self, rows: Array) -> Array:
        nodes = np.unique(self.nodes[rows])
        known = nodes[nodes < len(self.parents)]
        return np.union1d(nodes, self._ancestry().ancestors(known) if len(known) else nodes)

    def _innovations(self, nodes: Array) -> sparse.csr_array:
        """From the nodes, which hold all their ancestors, to their own noises."""
        known = nodes[nodes < len(self.parents)]
        rows, sides = np.nonzero(self.parents[known] >= 0)
        links = rows, np.searchsorted(nodes, self.parents[known[rows], sides])
        from_parents = sparse.csr_array((np.full(len(rows), self.weight), links), (len(nodes),) * 2)
        return sparse.csr_array(sparse.identity(len(nodes))) - from_parents

    def _families(self, nodes: Array, rows: Array) -> Array:
        families = connected_components(self._innovations(nodes), directed=False)[1]
        return families[np.searchsorted(nodes, self.nodes[rows])]

    @cached_property
    def units(self) -> Array:
        rows = np.arange(len(self.layout))
        return crossed_codes(self.layout.groups, self._families(self._with_ancestors(rows), rows))

    def effects(self, rows: Array, copies: Array) -> Effects:
        nodes = np.arange(len(self.parents)) if self.keeps_all else self._with_ancestors(rows)
        variances = np.append(self.variances, 1.0)[np.minimum(nodes, len(self.parents))]
        innovations = self._innovations(nodes)
        precision = sparse.coo_array(innovations.T @ (innovations * (1 / variances)[:, None]))
        values = Values(self.scales[rows, None], precision.data, -np.log(variances).sum())
        links = np.array([precision.row, precision.col], np.int64)
        own = np.searchsorted(nodes, self.nodes[rows])[:, None]
        effects = Effects(own, len(nodes), links, lambda params: values)
        if np.ptp(copies):  # which need no copies where they part only whole families
            families = self._families(self._with_ancestors(rows), rows)
            if crossed_codes(families, copies).max() > crossed_codes(families).max():
                return effects.repeated(copies)
        return effects

    def level_nodes(self, params: Array) -> tuple[Array, Array]:
        return self.nodes_of_ids, np.ones(self.n_ids)


def keep_diagonal_of_tree(terms: list[Structure]) -> None:
    """Pagel's (1999) lambda scales only the covariances, so the noise takes the tree's diagonal."""
    trees = [term for term in terms if isinstance(term, Kinship) and term.source._kind == "tree"]
    uneven = [tree for tree in trees if tree.diagonal is not None]
    if len(uneven) != 1:
        return
    for term in terms:
        if isinstance(term, Noise):
            term.diagonal, term.source = uneven[0].diagonal, uneven[0].source
