"""Maximum likelihood by data cloning (Han and De Oliveira 2020)."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._fitting.compatibility import require
from .._fitting.fit import by_name
from .._fitting.run import fixed_values
from .._fitting.specification import Specification
from .._report.plots import plot_eigenvalues
from .._report.tables import frame_summary
from .._storage import records
from .._support import messages
from .._support.confidence import normal_quantile
from .._support.resources import generator
from .._support.types import Seed
from ..exceptions import ConvergenceWarning
from .chains import effective_size, kept_iterations
from .cloning_sampler import CloningSampler

_LEAST_EFFECTIVE = 30


class DataCloningResults:
    """Estimates and errors from the posterior of many copies of the data.

    Made by :meth:`GCMR.fit_data_cloning`.

    Attributes
    ----------
    params, bse : Series
        The posterior mean, and its standard deviation times the root of ``n_clones``.
    draws : DataFrame
        The parameters after the burn-in.
    ess : Series
        Their effective sample sizes.
    n_clones : int
    """

    def __init__(
        self,
        sampler: CloningSampler,
        n_clones: int,
        n_iter: int,
        burn: int,
        seed: int,
        progress: bool,
    ) -> None:
        self._sampler = sampler
        self._settings = (n_iter, burn, seed, progress)
        self.n_clones = n_clones
        self._free = sampler.run(n_clones, *self._settings)
        self.draws = pd.DataFrame(
            [sampler.space.natural(x) for x in self._free], columns=sampler.objective.names
        )
        self.params = self.draws.mean().where(sampler.space.is_free, sampler.space.fixed_params)
        self.bse = (self.draws.std() * np.sqrt(n_clones)).where(sampler.space.is_free)
        sizes = effective_size(self.draws.to_numpy()[None])
        self.ess = pd.Series(sizes, self.params.index).where(sampler.space.is_free)

    def __getstate__(self) -> dict[str, Any]:
        table = pd.DataFrame({"params": self.params, "bse": self.bse, "ess": self.ess})
        return records.store(
            n_clones=self.n_clones,
            draws=self.draws,
            table=table,
            ratios=self.eigenvalue_ratios.to_dict(),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = records.restore(state)
        self.n_clones, self.draws = saved["n_clones"], saved["draws"]
        self.params, self.bse, self.ess = (
            column.rename(None) for _, column in saved["table"].items()
        )
        self.eigenvalue_ratios = pd.Series(saved["ratios"]).rename_axis("n_clones")

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        return (self.n_clones * self.draws.cov()).where(
            np.outer(self.bse.notna(), self.bse.notna())
        )

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level 1 - ``alpha``, in columns 0 and 1."""
        return pd.concat(
            [self.params + side * normal_quantile(alpha) * self.bse for side in (-1, 1)], axis=1
        )

    def summary(self, alpha: float = 0.05) -> Any:
        """The estimates, errors, intervals at level 1 - ``alpha`` and effective sample sizes."""
        frame = pd.concat(
            [self.params, self.bse, self.conf_int(alpha), self.ess.map("{:.0f}".format)], axis=1
        )
        frame.columns = ["coef", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "ESS"]
        return frame_summary(
            frame, "GCMR by Data Cloning", [f"{self.n_clones} clones, {len(self.draws)} draws."]
        )

    @cached_property
    def eigenvalue_ratios(self) -> pd.Series:
        """The largest eigenvalue of the posterior covariance by number of clones, relative to one.

        It falls like 1 / clones if the parameters are estimable. The first use, or saving these
        results, runs four more chains of half the length.
        """
        n_iter, burn, seed, progress = self._settings
        counts = np.unique(np.geomspace(1, self.n_clones, 5).round().astype(int)).tolist()
        draws = {
            count: self._sampler.run(count, (n_iter + 1) // 2, burn // 2, seed + count, progress)
            for count in counts[:-1]
        } | {self.n_clones: self._free}
        covariances = {count: np.atleast_2d(np.cov(x.T)) for count, x in draws.items()}
        largest = pd.Series({count: np.linalg.eigvalsh(c)[-1] for count, c in covariances.items()})
        return (largest / largest[1]).rename_axis("n_clones")

    def plot(self, ax: Any = None) -> Any:
        """Draw `eigenvalue_ratios` beside 1 / clones, on ``ax`` if given; return the figure."""
        return plot_eigenvalues(self.eigenvalue_ratios, ax)


def clone(
    specification: Specification,
    fixed: Mapping[str, float] | None,
    n_clones: int,
    n_iter: int,
    burn: int | None,
    rng: Seed,
    progress: bool,
) -> DataCloningResults:
    objective = specification.objective()
    fixed_params = fixed_values(objective, fixed)
    require("fit_data_cloning", specification, fixed=by_name(objective.names, fixed_params))
    messages.require_count("n_clones", n_clones)
    burn = kept_iterations(n_iter, burn, 6)[0]
    seed = int(generator(rng).integers(2**62))
    results = DataCloningResults(
        CloningSampler(objective, fixed_params), n_clones, n_iter, burn, seed, progress
    )
    poor = results.ess.index[np.isnan(fixed_params) & ~(results.ess >= _LEAST_EFFECTIVE)]
    if len(poor):
        messages.warn(
            f"The effective sample size is below {_LEAST_EFFECTIVE} for "
            f"{messages.listing(poor)}. Raise n_iter.",
            ConvergenceWarning,
        )
    return results
