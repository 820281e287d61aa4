"""Convergence diagnostics of Markov chains (Vehtari et al. 2021), on (chains, draws, k) arrays."""

import numpy as np

from .._support.messages import require_count
from .._support.types import Array


def kept_iterations(n_iter: int, burn: int | None, share: int, thin: int = 1) -> tuple[int, int]:
    """The burn-in, by default one part in ``share``, and the number of draws kept."""
    require_count("n_iter", n_iter)
    burn = n_iter // share if burn is None else require_count("burn", burn, 0)
    kept = (n_iter - burn) // require_count("thin", thin)
    if kept < 8:
        raise ValueError(
            f"n_iter={n_iter} includes the burn-in of {burn}, and leaves fewer than 8 draws. "
            "Raise it."
        )
    return burn, kept


def _halves(draws: Array) -> tuple[Array, Array, Array]:
    """The split chains, the variance within them, and the pooled variance."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    within = split.var(axis=1, ddof=1).mean(axis=0)
    return split, within, within * (half - 1) / half + split.mean(axis=1).var(axis=0, ddof=1)


@np.errstate(all="ignore")
def split_rhat(draws: Array) -> Array:
    _, within, pooled = _halves(draws)
    return np.sqrt(pooled / within)


@np.errstate(all="ignore")
def effective_size(draws: Array) -> Array:
    """By Geyer's initial monotone sequence."""
    split, within, pooled = _halves(draws)
    n_chains, length = split.shape[:2]
    spectrum = np.fft.rfft(split - split.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariances = np.fft.irfft((abs(spectrum) ** 2).mean(axis=0), axis=0)[:length] / length
    correlations = 1 - (within - covariances) / pooled
    correlations[0] = 1
    pairs = correlations[: length - length % 2].reshape(length // 2, 2, -1).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1
    return n_chains * length / np.maximum(time, 1 / np.log10(n_chains * length))
