"""How far a fit leans towards each cluster, and what that does to a sandwich.

H is a cluster's part of the working information, in coordinates where the whole is the identity.
Its influence on the mean coefficients is multiplied by a power of (I - H)^-1: a half for the
unbiased sandwich of Bell and McCaffrey (2002), and 1 for that of Mancl and DeRouen (2001).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._fitting.working import MeanSlopes, WorkingCorrelation
from .._structures.stacks import stacks
from .._support.designs import totals, triangle
from .._support.types import Array

_SLIGHT = 2e-3  # a leverage below which the first order in H is right to 1e-5
_FEW_CLUSTERS = 50
_WHOLE = 1 - 1e-7
_MOST_KEPT = 250_000  # numbers from which a fit finds its degrees of freedom


@dataclass(frozen=True)
class Corrected:
    """The matrices are in the coordinates of `Leverage`."""

    influences: Array
    unseen: Array  # the variance that rests on single clusters, whose residuals are then zero
    slopes: Array  # of the sandwich, over one standard error of each independent part of it


class Leverage:
    """``penalty`` has the weights of any smooths, and ``weights`` those of the rows."""

    def __init__(
        self, slopes: MeanSlopes, correlation: WorkingCorrelation, weights: Array, penalty: Array
    ) -> None:
        prior = np.diag(np.sqrt(slopes.reads @ penalty))
        axes = np.linalg.inv(triangle(np.vstack([slopes.design, prior])))
        basis, prior = slopes.design @ axes, prior @ axes
        solved = correlation.solve(basis)
        whole = basis.T @ (solved * weights) + prior.T @ prior
        turn = np.linalg.inv(np.linalg.cholesky(0.5 * (whole + whole.T))).T
        self.basis, self.solved, self.weights = basis @ turn, solved @ turn, weights
        self.axes = axes @ turn  # (coefficients, coordinates)
        self.moves = self.axes.T @ slopes.moves  # (coordinates, parameters)
        self.reads = np.linalg.solve(self.axes, slopes.reads)  # likewise

    def in_parameters(self, matrices: Array) -> Array:
        return self.moves.T @ matrices @ self.moves

    def coefficient_df(self, codes: Array, copies: Array) -> Array | None:
        """Each parameter's, if the coefficients are so many that `corrected` pools its clusters.

        The pool cannot tell that a rare level of a factor rests on a few of them.
        """
        size = len(self.axes)
        if min(len(copies), size / _SLIGHT) * size**2 <= _MOST_KEPT:
            return None
        solved = self.solved * (self.weights / copies[codes, None])
        shares = totals((self.basis @ self.moves) * (solved @ self.moves), codes)
        noise = copies @ shares**2
        count = np.divide(
            (copies @ shares) ** 2, noise, out=np.full(len(noise), np.inf), where=noise > 0
        )
        return np.maximum(count - 1, 1)

    def _spectra(
        self, codes: Array, chosen: Array, solved: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """In batches: some of the chosen clusters, and the eigenvalues and vectors of their H."""
        rows = np.flatnonzero(chosen[codes])
        rows = rows[np.argsort(codes[rows], kind="stable")]
        edges = np.append(0, np.cumsum(np.bincount(codes[rows])[np.flatnonzero(chosen)]))
        for stack in stacks(rows, edges):
            left, right = self.basis[stack].transpose(0, 2, 1), solved[stack]
            span = np.eye(left.shape[1])
            if stack.shape[1] < len(span):
                span, left = np.linalg.qr(left)
            matrices = left @ (right @ span)
            values, vectors = np.linalg.eigh(0.5 * (matrices + matrices.transpose(0, 2, 1)))
            yield codes[stack[:, 0]], values, span @ vectors

    def corrected(self, influences: Array, codes: Array, copies: Array, power: float) -> Corrected:
        """Each cluster's influence as if the fit had not leant towards it."""
        size, solved = len(self.axes), self.solved * (self.weights / copies[codes, None])
        own = influences @ self.reads.T
        traces = np.bincount(codes, np.einsum("ij,ij->i", self.basis, solved), len(own))
        along = np.einsum("ij,ij->i", solved, own[codes])
        changes = power * totals(self.basis * along[:, None], codes)
        # Those with the least leverage are pooled. No tie is broken, lest the rows' order matter.
        n_kept = _MOST_KEPT // max(size, 1) ** 2
        least = np.sort(traces)[-n_kept - 1] * (1 + 1e-6) if n_kept < len(traces) else 0
        is_kept, unseen, kept = traces > max(least, _SLIGHT), np.zeros((size, size)), []
        for found, values, vectors in self._spectra(codes, traces > _SLIGHT, solved):
            is_seen = values < _WHOLE
            rest = np.where(is_seen, 1 - values, 1)
            parts = np.einsum("gij,gi->gj", vectors, own[found]) * (rest**-power - 1)
            changes[found] = np.einsum("gij,gj->gi", vectors, parts)
            alone = vectors.transpose(0, 2, 1)[~is_seen]
            unseen += alone.T @ alone
            own_kept = is_kept[found]
            kept.append((copies[found][own_kept], (values * is_seen)[own_kept], vectors[own_kept]))
        slopes = _noise_slopes(kept, size)
        if (pooled := np.where(is_kept, 0, traces)).any():
            count = (copies @ pooled) ** 2 / (copies @ pooled**2)
            total = (self.basis * (copies * ~is_kept)[codes, None]).T @ solved
            slopes.append((total + total.T)[None] / np.sqrt(2 * count))
        every = np.concatenate([np.empty((0, size, size)), *slopes])
        return Corrected(influences + changes @ self.moves, unseen, _mixed(every))


def _noise_slopes(spectra: list[tuple[Array, Array, Array]], size: int) -> list[Array]:
    """From the copies, eigenvalues and vectors of some clusters, in batches.

    With T = H (I - H)^-1/2, half the variance of a sandwich's c'Vc is the sum of (c'Hc)^2 over the
    clusters, and of (c'T T'c)^2 over their pairs (Bell and McCaffrey 2002). For many clusters it is
    taken as the sum of (c'Tc)^2, which is the same in a balanced design.
    """
    if not spectra:
        return []

    def matrices(power: float) -> Array:
        scaled = ((vectors, values * (1 - values) ** power) for _, values, vectors in spectra)
        return np.concatenate([v * own[:, None] @ v.transpose(0, 2, 1) for v, own in scaled])

    copies, raised = np.concatenate([each[0] for each in spectra]), matrices(-0.5)
    roots = np.sqrt(2 * copies)[:, None, None]
    if copies.sum() > _FEW_CLUSTERS or (len(copies) * size) ** 2 > 2 * _MOST_KEPT:
        return [roots * raised]
    first, second = np.triu_indices(len(copies))
    n_pairs = copies[first] * np.where(first == second, copies[first] - 1, 2 * copies[second])
    pairs = np.sqrt(np.maximum(n_pairs, 0) / 2)[:, None, None] * (raised[first] @ raised[second])
    return [roots * matrices(0), pairs + pairs.transpose(0, 2, 1)]


def _mixed(slopes: Array) -> Array:
    """As few as give the same sums of squares. None then describes the covariates of a cluster."""
    if not slopes.size:
        return slopes
    values, axes = np.linalg.svd(slopes.reshape(len(slopes), -1), full_matrices=False)[1:]
    return (values[:, None] * axes)[values > 1e-7 * values[0]].reshape(-1, *slopes.shape[1:])
