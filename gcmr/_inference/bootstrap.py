"""The parametric bootstrap, and the Hausman-type test that rests on it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._fitting.equations import solve_equations, with_mean_held
from .._fitting.fit import Fit
from .._fitting.objective import Objective
from .._fitting.run import estimate_model
from .._prediction.simulation import repeatable, replicate
from .._storage.records import StoredAttributes
from .._support import limits, messages
from .._support.jobs import own_threads, run_jobs
from .._support.resources import fresh_generator, generator
from .._support.types import Array, Seed
from ..exceptions import ConvergenceWarning, DomainError, NotApplicableError


def _maximum(objective: Objective, fixed_params: Array, reml: bool, by_gee: bool = False) -> Array:
    found = estimate_model(objective, fixed_params[: len(objective.names)], reml=reml)
    if by_gee and found.converged:
        objective = objective.with_penalty(found.penalty)
        solution = solve_equations(objective, found)
        held = with_mean_held(objective, found, solution)
        found = replace(held, converged=held.converged and solution.converged)
    if not found.converged:
        raise DomainError("The refit did not converge.")
    return found.params


def _gap(objective: Objective, fixed_params: Array, params: Array, reml: bool) -> Array:
    """The marginal parameters under independence, less those in ``params``."""
    independent = _maximum(objective.independent(params), fixed_params, reml)
    return independent - params[: len(independent)]


def _refit(
    objective: Objective,
    fixed_params: Array,
    truth: Array,
    as_gap: bool,
    reml: bool,
    by_gee: bool,
    seed: np.random.SeedSequence,
) -> Array | str:
    """One replicate's estimate, or why there is none."""
    try:
        objective = objective.with_responses(
            replicate(objective, truth, np.random.default_rng(seed))
        )
        params = _maximum(objective, fixed_params, reml, by_gee)
        return _gap(objective, fixed_params, params, reml) if as_gap else params
    except (DomainError, NotApplicableError) as error:
        return str(error)


def _replicates(
    fit: Fit, nrep: int, rng: np.random.Generator, n_jobs: int | None, progress: bool, as_gap: bool
) -> tuple[pd.DataFrame, dict[int, str]]:
    objective = repeatable(fit.specification, fit.estimate.n_draws)
    stream = objective.method.stream
    stream = replace(stream, n_threads=own_threads(n_jobs, stream.n_threads))
    objective, reml = objective.with_stream(stream), fit.estimate.is_restricted
    refit = partial(
        _refit, objective, fit.fixed_params, fit.params, as_gap, reml, fit.estimator == "gee"
    )
    limits.require("nrep", messages.require_count("nrep", nrep, 2), limits.REFITS, "Ask for fewer")
    seeds = np.random.SeedSequence(rng.integers(2**63)).spawn(nrep)
    outcomes = dict(enumerate(run_jobs(refit, seeds, n_jobs, "Refits", progress)))
    failures = {number: outcome for number, outcome in outcomes.items() if isinstance(outcome, str)}
    if failures:
        message = (
            f"{len(failures)} of {nrep} refits failed and are left out. The first: "
            f"{next(iter(failures.values()))}"
        )
        if len(failures) > nrep - 2:
            raise RuntimeError(message)
        messages.warn(message, ConvergenceWarning)
    frame = pd.DataFrame.from_dict(
        {n: x for n, x in outcomes.items() if n not in failures}, orient="index"
    )
    return frame.set_axis(fit.names[: frame.shape[1]], axis=1), failures


@dataclass(frozen=True)
class Bootstrap(StoredAttributes):
    """Estimates from responses simulated at the fit.

    Like statsmodels' bootstrap, it unpacks as ``mean, std, params``.

    Attributes
    ----------
    params : DataFrame
        One row for each refit that succeeded.
    failures : dict
        The reason for each that did not, by its number.
    """

    params: pd.DataFrame
    failures: dict[int, str]

    @property
    def n_failed(self) -> int:
        """How many refits failed."""
        return len(self.failures)

    @property
    def mean(self) -> pd.Series:
        """The mean of the estimates."""
        return self.params.mean()

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the estimates."""
        return self.params.std()

    def __getitem__(self, index: int) -> Any:
        return (self.mean, self.bse, self.params)[index]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Percentile intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Lower and upper ends, in columns 0 and 1.
        """
        messages.require_level(alpha)
        return self.params.quantile([alpha / 2, 1 - alpha / 2]).T.set_axis([0, 1], axis=1)

    def __repr__(self) -> str:
        table = pd.concat([self.mean, self.bse, self.conf_int()], axis=1).set_axis(
            ["mean", "std err", "[0.025", "0.975]"], axis=1
        )
        return f"Parametric bootstrap: {len(self.params)} refits, {self.n_failed} failed\n{table}"


def bootstrap(fit: Fit, nrep: int, rng: Seed, n_jobs: int | None, progress: bool) -> Bootstrap:
    return Bootstrap(*_replicates(fit, nrep, fresh_generator(rng), n_jobs, progress, as_gap=False))


@dataclass(frozen=True)
class HausmanTest(StoredAttributes):
    """Whether the marginal estimates move more than they should when the correlation is dropped.

    Attributes
    ----------
    statistic, pvalue : float
        The chi-squared test.
    df : int
        Its degrees of freedom.
    frame : DataFrame
        For each parameter, both estimates, their difference, its standard error and its z value.
    n_failed : int
        How many bootstrap refits failed.
    """

    statistic: float
    pvalue: float
    df: int
    frame: pd.DataFrame
    n_failed: int

    def __repr__(self) -> str:
        return (
            f"Hausman-type test: chi2 = {self.statistic:.2f} on {self.df} df, p = "
            f"{self.pvalue:.3f} ({self.n_failed} refits failed)\n{self.frame.round(4)}"
        )


def hausman_test(
    fit: Fit,
    params: str | Sequence[str] | None,
    nrep: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> HausmanTest:
    fit = fit.by_likelihood
    fit.require("hausman_test")
    usable = np.flatnonzero((fit.has_error & ~fit.is_basis)[: fit.n_marginal]).tolist()
    chosen = (
        usable if params is None else [fit.index(name) for name in np.atleast_1d(params).tolist()]
    )
    if not chosen or not set(chosen) <= set(usable):
        raise ValueError(
            "params must be among the estimated marginal parameters: "
            f"{', '.join(fit.names[i] for i in usable)}."
        )
    messages.require_count("nrep", nrep, len(chosen) + 2)
    gap = _gap(fit.objective, fit.fixed_params, fit.params, fit.estimate.is_restricted)[chosen]
    gaps, failures = _replicates(fit, nrep, generator(rng), n_jobs, progress, as_gap=True)
    cov = gaps.iloc[:, chosen].cov().to_numpy()
    # Where the two estimators coincide, as in a balanced design, a direction has nothing to test.
    whiten = np.linalg.inv(np.linalg.cholesky(fit.estimate.cov[np.ix_(chosen, chosen)]))
    values, axes = np.linalg.eigh(whiten @ cov @ whiten.T)
    varies = values > 1e-7
    if not varies.any():
        raise NotApplicableError(
            "The two estimators coincide in this design, so there is nothing to test."
        )
    statistic = float(np.sum((axes.T @ whiten @ gap)[varies] ** 2 / values[varies]))
    errors = np.sqrt(cov.diagonal())
    frame = pd.DataFrame(
        {
            "independence": fit.params[chosen] + gap,
            "copula": fit.params[chosen],
            "difference": gap,
            "std err": errors,
            "z": gap / errors,
        },
        index=[fit.names[index] for index in chosen],
    )
    df = int(varies.sum())
    return HausmanTest(statistic, float(stats.chi2.sf(statistic, df)), df, frame, len(failures))
