"""The posterior of a rank-likelihood copula."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._report.plots import plot_posterior
from .._report.tables import Summary, frame_table, number
from .._storage import records
from .._support import messages
from .._support.types import Array
from .chains import effective_size, split_rhat


class RankCopulaResults:
    """Draws of the latent correlation matrix.

    Made by :meth:`RankCopula.fit`. It can be pickled.

    Attributes
    ----------
    corr_draws : ndarray
        (chain, draw, column, column).
    """

    def __init__(
        self, data: pd.DataFrame, codes: Array, corr_draws: Array, imputations: Array
    ) -> None:
        self._data = data
        self._codes = codes
        self.corr_draws = corr_draws
        self._imputations = imputations
        self._upper = np.triu_indices(len(codes), 1)

    def __getstate__(self) -> dict[str, Any]:
        return records.store(
            data=self._data,
            codes=self._codes,
            corr_draws=self.corr_draws,
            imputations=self._imputations,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        RankCopulaResults.__init__(self, **records.restore(state))

    def _square(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values, self._data.columns, self._data.columns)

    def _by_pair(self, values: Array) -> pd.DataFrame:
        square = np.full(self.corr_draws.shape[2:], np.nan)
        square[self._upper] = square.T[self._upper] = values
        return self._square(square)

    @property
    def _pair_draws(self) -> Array:
        return self.corr_draws[:, :, self._upper[0], self._upper[1]]

    @cached_property
    def _coefficient_draws(self) -> Array:
        precision = np.linalg.inv(self.corr_draws)
        return np.eye(len(self._codes)) - precision / np.einsum("cdii->cdi", precision)[..., None]

    @cached_property
    def corr(self) -> pd.DataFrame:
        """The posterior mean of the correlations."""
        return self._square(self.corr_draws.mean(axis=(0, 1)))

    @cached_property
    def regression_coefs(self) -> pd.DataFrame:
        """Mean latent regressions: each row's variable on the others, and 0 on itself."""
        return self._square(self._coefficient_draws.mean(axis=(0, 1)))

    @cached_property
    def rhat(self) -> pd.DataFrame:
        """The split R-hat of each correlation."""
        return self._by_pair(split_rhat(self._pair_draws))

    @cached_property
    def ess(self) -> pd.DataFrame:
        """The effective sample size of each correlation, over all chains."""
        return self._by_pair(effective_size(self._pair_draws))

    def _posterior(self, alpha: float, which: str) -> pd.DataFrame:
        messages.require_level(alpha)
        messages.require_choice("which", which, ("corr", "regression"))
        cells = self._upper if which == "corr" else np.nonzero(1 - np.eye(len(self._codes)))
        matrices = self.corr_draws if which == "corr" else self._coefficient_draws
        draws = matrices[:, :, cells[0], cells[1]].reshape(-1, len(cells[0]))
        ends = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        values = np.vstack([draws.mean(axis=0), draws.std(axis=0, ddof=1), ends])
        index = pd.MultiIndex.from_arrays([self._data.columns[side] for side in cells])
        return pd.DataFrame(values.T, index, ["mean", "sd", "lower", "upper"])

    def conf_int(self, alpha: float = 0.05, which: str = "corr") -> pd.DataFrame:
        """Central posterior intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus their probability.
        which : {"corr", "regression"}
            For each pair's correlation, or for each (response, predictor) coefficient.

        Returns
        -------
        DataFrame
            With columns ``lower`` and ``upper``.
        """
        return self._posterior(alpha, which)[["lower", "upper"]]

    def summary(self, alpha: float = 0.05) -> Any:
        """The correlations and regressions, with intervals of probability 1 - ``alpha``."""
        diagnostics = {
            "R-hat": self.rhat.to_numpy()[self._upper],
            "ESS": self.ess.to_numpy()[self._upper],
        }
        formats = [*[lambda value: f"{value:.3f}"] * 5, lambda value: number(value, 0)]
        n_chains, n_draws = self.corr_draws.shape[:2]
        return Summary(
            [
                frame_table(
                    self._posterior(alpha, "corr").assign(**diagnostics),
                    "Gaussian Copula by Rank Likelihood",
                    formats,
                    "Correlation",
                ),
                frame_table(
                    self._posterior(alpha, "regression"), "", formats[:4], "Response, predictor"
                ),
            ],
            [
                f"{len(self._data)} rows, {(self._codes < 0).sum()} missing cells; {n_chains} "
                f"chains of {n_draws} draws."
            ],
        )

    def _completed(self, cells: Array) -> pd.DataFrame:
        """Each missing cell copies the observed cell at its quantile, which keeps the dtype."""
        columns, counts = {}, (self._codes < 0).sum(axis=1)
        for (name, column), codes, z in zip(
            self._data.items(), self._codes, np.split(cells, np.cumsum(counts)[:-1]), strict=True
        ):
            rows = np.arange(len(codes))
            ordered = np.argsort(codes, kind="stable")[len(z) :]
            rows[codes < 0] = ordered[
                np.searchsorted(special.ndtri(np.arange(1, len(ordered)) / len(ordered)), z)
            ]
            columns[name] = column.iloc[rows].reset_index(drop=True)
        return pd.DataFrame(columns).set_axis(self._data.index)

    def impute(self, n: int | None = None) -> pd.DataFrame | list[pd.DataFrame]:
        """Fill the missing cells with posterior draws, through each column's own quantiles.

        Parameters
        ----------
        n : int, optional
            How many completed tables, from scans far apart: at most 50 for each chain.

        Returns
        -------
        DataFrame, or a list of ``n`` of them
            With the index and dtypes of the data.
        """
        if n is None:
            return self._completed(self._imputations[-1])
        if messages.require_count("n", n) > len(self._imputations):
            raise ValueError(
                f"Only {len(self._imputations)} imputations were kept. Fit with more chains or "
                "draws."
            )
        chosen = np.linspace(len(self._imputations) - 1, 0, n).round().astype(int)
        return [self._completed(cells) for cells in self._imputations[chosen]]

    def to_arviz(self) -> Any:
        """The draws of ``corr`` and ``regression_coefs`` as ArviZ's inference data."""
        import arviz
        import xarray

        posterior = {}
        for name, draws, cells in (
            ("corr", self.corr_draws, self._upper),
            ("regression_coefs", self._coefficient_draws, np.nonzero(1 - np.eye(len(self._codes)))),
        ):
            pairs = [
                f"{a}, {b}"
                for a, b in zip(*(self._data.columns[side] for side in cells), strict=True)
            ]
            coords = {
                "chain": np.arange(len(draws)),
                "draw": np.arange(draws.shape[1]),
                f"{name}_pair": pairs,
            }
            posterior[name] = xarray.DataArray(
                draws[:, :, cells[0], cells[1]], coords, list(coords)
            )
        if int(arviz.__version__.partition(".")[0]) >= 1:  # which has trees in its place
            return xarray.DataTree.from_dict({"posterior": xarray.Dataset(posterior)})
        return arviz.convert_to_inference_data(xarray.Dataset(posterior))

    def plot(self, fig: Any = None) -> Any:
        """Draw the correlations, their intervals and the slowest trace, on ``fig`` if it is given.

        Returns
        -------
        matplotlib Figure
        """
        intervals = self._posterior(0.05, "corr")
        slowest = self.ess.to_numpy()[self._upper].argmin()
        traced = ", ".join(map(str, intervals.index[slowest]))
        return plot_posterior(self.corr, intervals, self._pair_draws[:, :, slowest], traced, fig)
