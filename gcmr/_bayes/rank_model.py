"""The rank-likelihood model, and the running of its chains."""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import special, stats

from .._kernels import _gibbs
from .._storage import records
from .._support import messages
from .._support.jobs import progress_bar
from .._support.resources import default_threads, generator, serial_blas, workers
from .._support.types import Array, Seed
from .._tables import frames
from ..exceptions import ConvergenceWarning
from .chains import kept_iterations
from .rank_columns import level_codes
from .rank_results import RankCopulaResults

_IMPUTATIONS = 50  # kept from each chain
_CELLS_PER_CALL = 2**21
_WORST_RHAT, _LEAST_EFFECTIVE = 1.05, 100


class _Run:
    """One chain, with its own random stream."""

    def __init__(
        self, codes: Array, prior_df: float, prior_scale: Array, random: np.random.Generator
    ) -> None:
        self.random = random
        self.is_missing = codes < 0
        self.df = prior_df + codes.shape[1]
        keys = np.where(self.is_missing, codes.max() + 1, codes)
        edges = [
            np.concatenate([[0], np.cumsum(np.bincount(column[column >= 0]))]) for column in codes
        ]
        # Normal scores with ties broken at random, so that the chains start apart.
        ranks = stats.rankdata(keys + random.random(keys.shape), axis=1)
        counts = (~self.is_missing).sum(axis=1, keepdims=True)
        self.z = np.ascontiguousarray(
            special.ndtri(np.where(self.is_missing, 0.5, ranks / (counts + 1)))
        )
        self.chain = _gibbs.Chain(
            self.z,
            np.ascontiguousarray(np.argsort(keys, axis=1, kind="stable"), dtype=np.int64),
            np.concatenate(edges).astype(np.int64),
            np.cumsum([0, *map(len, edges)], dtype=np.int64),
            prior_df * prior_scale,
            int(random.integers(2**63)),
        )

    def scan(self, count: int) -> tuple[Array, Array]:
        """The correlation after each scan, and the missing cells' last standardised values."""
        p = len(self.z)
        roots = np.triu(self.random.standard_normal((count, p, p)), 1)
        np.einsum("sii->si", roots)[...] = np.sqrt(
            self.random.chisquare(self.df - np.arange(p), (count, p))
        )
        self.chain.scan(roots)
        cov = np.linalg.inv(roots)
        sd = np.sqrt(np.einsum("sii->si", cov))
        return cov / (sd[:, :, None] * sd[:, None, :]), (self.z / sd[-1, :, None])[self.is_missing]


class RankCopula:
    """A Gaussian copula for a table of binary, ordinal and continuous columns.

    Only the order of the values in each column is used, so no marginal distribution is assumed.
    Missing cells are taken to be missing at random.

    Parameters
    ----------
    data : table or 2-D array
        Columns of numbers, booleans, ordered categories or two labels.
    prior_df : float, optional
        The latent covariance has an inverse Wishart prior with these degrees of freedom; by
        default the number of columns plus 2.
    prior_scale : array_like, optional
        Its scale matrix is ``prior_df`` times this; by default the identity.

    References
    ----------
    Hoff, P. D. (2007). Annals of Applied Statistics 1.
    """

    def __init__(self, data: Any, prior_df: float | None = None, prior_scale: Any = None) -> None:
        is_matrix = isinstance(data, np.ndarray) and data.ndim == 2
        self._data = frames.as_frame(dict(enumerate(data.T)) if is_matrix else data).copy()
        p = self._data.shape[1]
        if p < 2:
            raise ValueError("RankCopula needs at least two columns.")
        columns = (
            frames.named_column(self._data, name, "RankCopula") for name in self._data.columns
        )
        self._codes = np.array([level_codes(column, self._data.index) for column in columns])
        self.prior_df = p + 2.0 if prior_df is None else float(prior_df)
        self.prior_scale = (
            np.eye(p) if prior_scale is None else np.array(prior_scale, dtype=float, order="C")
        )
        scale = self.prior_scale
        if not (
            self.prior_df > p - 1
            and scale.shape == (p, p)
            and np.allclose(scale, scale.T)
            and np.linalg.eigvalsh(scale)[0] > 0
        ):
            raise ValueError(
                f"The prior needs prior_df above {p - 1} and a positive definite {p} x {p} "
                "prior_scale."
            )

    def __getstate__(self) -> dict[str, Any]:
        return records.store(data=self._data, prior_df=self.prior_df, prior_scale=self.prior_scale)

    def __setstate__(self, state: dict[str, Any]) -> None:
        RankCopula.__init__(self, **records.restore(state))

    def fit(
        self,
        n_iter: int = 2500,
        burn: int | None = None,
        thin: int = 1,
        n_chains: int = 4,
        rng: Seed = None,
        n_threads: int | None = None,
        progress: bool = True,
    ) -> RankCopulaResults:
        """Draw from the posterior by Gibbs sampling.

        Parameters
        ----------
        n_iter : int, default 2500
            Scans of each chain, including the burn-in.
        burn : int, optional
            Scans to leave out; by default a fifth.
        thin : int, default 1
            Keep one scan in so many.
        n_chains : int, default 4
            Independent chains.
        rng : int or numpy.random.Generator, optional
            The seed; by default a fixed one.
        n_threads : int, optional
            Threads for the chains, on which no result depends.
        progress : bool, default True
            Whether a long run shows a progress bar.

        Returns
        -------
        RankCopulaResults

        Warns
        -----
        gcmr.exceptions.ConvergenceWarning
            If an R-hat is above 1.05 or an effective sample size is below 100.
        """
        burn, kept = kept_iterations(n_iter, burn, 5, thin)
        streams = generator(rng).spawn(messages.require_count("n_chains", n_chains))
        runs = [_Run(self._codes, self.prior_df, self.prior_scale, random) for random in streams]
        threads = default_threads() if n_threads is None else n_threads
        messages.require_count("n_threads", threads)
        stops = np.unique(
            burn + thin * np.ceil(np.linspace(0, kept, _IMPUTATIONS + 1)[1:]).astype(int)
        )
        pauses = np.union1d(
            stops, np.arange(0, stops[-1], max(1, _CELLS_PER_CALL // self._codes.size))
        )
        draws, imputations = [], list[Array]()
        with (
            serial_blas,
            workers(min(threads, n_chains)) as each,
            progress_bar(int(stops[-1]), "Scans", progress) as bar,
        ):
            for done, pause in pairwise(pauses.tolist()):
                correlations, cells = zip(
                    *each(partial(_Run.scan, count=pause - done), runs), strict=True
                )
                after_burn = np.arange(done + 1, pause + 1) - burn
                draws.append(np.array(correlations)[:, (after_burn > 0) & (after_burn % thin == 0)])
                imputations += cells if pause in stops else ()
                bar.update(pause - done)
        results = RankCopulaResults(
            self._data, self._codes, np.concatenate(draws, axis=1), np.array(imputations)
        )
        rhat, ess = results.rhat.max().max(), results.ess.min().min()
        if not (rhat <= _WORST_RHAT and ess >= _LEAST_EFFECTIVE):
            messages.warn(
                f"The chains have not mixed: the largest R-hat is {rhat:.3f} and the least "
                f"effective sample size (ESS) is {ess:.0f}. Raise n_iter.",
                ConvergenceWarning,
            )
        return results
