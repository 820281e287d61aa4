"""Covariances on a tree or a pedigree, without their matrix.

Each node is ``weight`` times the sum of its parents, plus noise of its own. A column of the matrix
is then one sweep up to the ancestors and one back down (Colleau 2002).
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport int64_t

import numpy as np


cdef class Ancestry:
    """``parents`` is (nodes, 2), with -1 for none. It holds a workspace, so use one a thread."""

    cdef const int64_t[:, ::1] parents
    cdef double weight
    cdef double[::1] variances, column
    cdef int64_t[::1] seen, found, path
    cdef int64_t visit, count

    def __init__(self, parents, weight, variances):
        self.parents, self.weight, self.variances = parents, weight, np.array(variances)
        self.column = np.zeros(len(parents))
        self.seen, self.found, self.path = np.zeros((3, len(parents)), np.int64)

    cdef void gather(self, const int64_t *nodes, Py_ssize_t size) noexcept nogil:
        """List the nodes and their ancestors, each after its parents."""
        cdef Py_ssize_t at, depth, side
        cdef int64_t parent
        self.visit += 1
        self.count = 0
        for at in range(size):
            depth = self.seen[nodes[at]] != self.visit
            self.path[0], self.seen[nodes[at]] = nodes[at], self.visit
            while depth:
                for side in range(2):
                    parent = self.parents[self.path[depth - 1], side]
                    if parent >= 0 and self.seen[parent] != self.visit:
                        self.path[depth], self.seen[parent] = parent, self.visit
                        depth += 1
                        break
                else:
                    depth -= 1
                    self.found[self.count] = self.path[depth]
                    self.count += 1

    cdef void fill_column(self, int64_t node) noexcept nogil:
        """The covariances of one gathered node with them all."""
        cdef Py_ssize_t at, side
        cdef int64_t own, parent
        for at in range(self.count):
            self.column[self.found[at]] = 0
        self.column[node] = 1
        for at in range(self.count - 1, -1, -1):
            own = self.found[at]
            for side in range(2):
                parent = self.parents[own, side]
                if parent >= 0:
                    self.column[parent] += self.weight * self.column[own]
        for at in range(self.count):
            own = self.found[at]
            self.column[own] *= self.variances[own]
            for side in range(2):
                parent = self.parents[own, side]
                if parent >= 0:
                    self.column[own] += self.weight * self.column[parent]

    def ancestors(self, const int64_t[::1] nodes):
        """With the nodes themselves, in no order of number."""
        self.gather(&nodes[0], nodes.shape[0])
        return np.array(self.found[:self.count])

    def among(self, const int64_t[:, ::1] stack):
        """The (blocks, m, m) covariances of (blocks, m) nodes."""
        cdef Py_ssize_t block, i, j, m = stack.shape[1]
        result = np.empty((stack.shape[0], m, m))
        cdef double[:, :, ::1] matrices = result
        for block in range(stack.shape[0]):
            self.gather(&stack[block, 0], m)
            for i in range(m):
                self.fill_column(stack[block, i])
                for j in range(i, m):
                    matrices[block, i, j] = matrices[block, j, i] = self.column[stack[block, j]]
                PyErr_CheckSignals()
        return result

    def breed(self):
        """Each animal's relationship with itself, and its Mendelian variance (Quaas 1976).

        Parents must come before their offspring. Full sibs in a row share one sweep.
        """
        cdef Py_ssize_t at, size = self.parents.shape[0]
        cdef int64_t sire, dam
        cdef double between = 0
        cdef double[::1] diagonal = np.ones(size + 1)
        diagonal[size] = 0  # of an unknown parent
        for at in range(size):
            sire, dam = self.parents[at, 0], self.parents[at, 1]
            if sire < 0 or dam < 0:
                between = 0
            elif sire != self.parents[at - 1, 0] or dam != self.parents[at - 1, 1]:
                self.gather(&self.parents[at, 0], 2)
                self.fill_column(sire)
                between = self.column[dam]
                PyErr_CheckSignals()
            diagonal[at] = 1 + between / 2
            self.variances[at] = 1 - (
                diagonal[sire if sire >= 0 else size] + diagonal[dam if dam >= 0 else size]
            ) / 4
        return np.array([diagonal[:size], self.variances])
