"""The method of Genz and Bretz (2002): the textbook integrand, reordered, on a shifted lattice.

The tent map and an even number of points make the lattice antithetic. The order is found once, at
rough parameters, so the likelihood is smooth. A series keeps its time order and linear cost.
"""

from collections.abc import Callable

import numpy as np

from .._forms.plan import BlockPiece, Piece
from .._kernels import _ep
from .._support.types import Array
from ._plain import Plain


def _least_likely_first(matrices: Array, bounds: Array) -> Array:
    """In each block, take next the row whose interval is least likely given those taken.

    Rows taken are set to their truncated means. ``bounds`` is (2, blocks, m).
    """
    n_blocks, m = matrices.shape[:2]
    blocks = np.arange(n_blocks)
    order = np.empty((n_blocks, m), int)
    mean = np.zeros((n_blocks, m))
    var = np.ones((n_blocks, m))
    loadings = np.zeros_like(matrices)
    waiting = np.ones((n_blocks, m), bool)
    for step in range(m):
        sd = np.sqrt(np.where(waiting, var, 1))
        cut = _ep.truncated(*((bounds - mean) / sd).reshape(2, -1)).reshape(5, n_blocks, m)
        log_mass = np.where(bounds[0] == bounds[1], -np.inf, cut[0].round(9))
        order[:, step] = chosen = np.where(waiting, log_mass, np.inf).argmin(axis=1)
        explained = loadings[:, :, :step] @ loadings[blocks, chosen, :step, None]
        column = (matrices[blocks, chosen] - explained[:, :, 0]) / sd[blocks, chosen, None]
        loadings[:, :, step], waiting[blocks, chosen] = column, False
        mean += column * cut[3, blocks, chosen, None]
        var -= column**2
    return order


class GenzBretz(Plain):
    name = "genz-bretz"
    title = "Genz-Bretz"
    default_draws = 2048
    adds_draws = True
    lattice = True

    def prepare(self, rough_bounds: Callable[[], Array]) -> None:
        structure, bounds = self.structure, rough_bounds()
        self._pieces = list(self.plan.pieces)
        for index, piece in enumerate(self._pieces):
            if isinstance(piece, BlockPiece):
                matrices = structure.matrices(structure.starts[0], piece.stack)[0]
                order = _least_likely_first(matrices, bounds[:, piece.stack])
                stack = np.take_along_axis(piece.stack, order, axis=1)
                self._pieces[index] = BlockPiece(structure, stack, piece.sign)

    @property
    def pieces(self) -> list[Piece]:
        return self._pieces
