"""Further starts for a moving average, whose likelihood can have many maxima."""

from collections.abc import Callable, Sequence

import numpy as np

from .._structures.polynomials import Autoregression, MovingAverage, WithGaps
from .._structures.serial import Arma
from .._structures.structure import Structure
from .._support.resources import generator
from .._support.transforms import Block, split
from .._support.types import Array


def _at_random(block: Block, random: np.random.Generator) -> Array:
    """Stationary or invertible coefficients, with uniform partial autocorrelations."""
    if isinstance(block, WithGaps):
        return random.uniform(-0.95, 0.95, len(block.names)) / len(block.names)
    free = np.arctanh(random.uniform(-0.95, 0.95, len(block.names)))
    return Autoregression(block.names).natural(free) * (
        -1 if isinstance(block, MovingAverage) else 1
    )


def _by_regression(blocks: Sequence[Block], series: Array) -> list[Array]:
    """The estimate of Hannan and Rissanen (1982), for a model with no seasons, if it has one."""
    from statsmodels.tsa.tsatools import lagmat

    orders = {block.names[0]: len(block.names) for block in blocks}
    p, q = orders.pop("ar.L1", 0), orders.pop("ma.L1", 0)
    if orders or any(isinstance(block, WithGaps) for block in blocks):
        return []
    if len(series) < 4 * (p + 2 * q):
        return []
    past = lagmat(series, 2 * q + p)
    shocks = (
        series
        - past[:, : 2 * q] @ np.linalg.lstsq(past[2 * q :, : 2 * q], series[2 * q :], None)[0]
    )
    design = np.hstack([past[:, :p], lagmat(shocks, q)])[3 * q + p :]
    coefs = np.linalg.lstsq(design, series[3 * q + p :], None)[0]
    average = MovingAverage(["ma"] * q)
    ar = -average.canonical(-coefs[:p]) if p else coefs[:0]
    return [np.concatenate([ar * 0.999 ** np.arange(1, p + 1), average.canonical(coefs[p:])])]


def further_starts(structure: Structure, params: Array, scores: Callable[[], Array]) -> list[Array]:
    """None, unless a root is near the circle or a pair can cancel."""
    blocks = structure.blocks
    averages = [pair for pair in split(blocks, params) if isinstance(pair[0], MovingAverage)]
    if not (isinstance(structure, Arma) and averages and len(params) > 1):
        return []
    can_cancel = len(blocks) > 1 and min(len(block.names) for block in blocks) > 1
    near = 0.95 if len(averages) < len(blocks) else 0.9  # an autoregression takes trends
    if not (can_cancel or any(MovingAverage.radius(own) > near for _, own in averages)):
        return []
    random, count = generator(None), min(4 * len(params), 24)
    starts = [np.concatenate([_at_random(each, random) for each in blocks]) for _ in range(count)]
    return [*_by_regression(blocks, scores()[structure.sequence[0]]), *starts]
