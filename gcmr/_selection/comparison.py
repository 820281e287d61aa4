"""Choosing among models."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import pairwise, product
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from .._fitting import run
from .._fitting.compatibility import require
from .._fitting.estimate import Estimate
from .._fitting.fit import Fit, fit_of
from .._fitting.run import Errors
from .._fitting.specification import Specification
from .._inference import ratios
from .._inference.choice import chosen_fit
from .._inference.covariance import CovarianceChoice
from .._inference.nesting import why_not_nested
from .._prediction.cross_validation import mean_scores
from .._storage.records import StoredAttributes
from .._support import limits, messages
from .._support.jobs import own_threads, run_jobs
from ..correlations import ARMA
from ..exceptions import ConvergenceWarning, DomainError
from ..model import GCMR
from ..results import GCMRResults


def compare(
    *results: GCMRResults, names: list[str] | None = None, scores: bool = False
) -> pd.DataFrame:
    """Set fits to the same rows side by side.

    Parameters
    ----------
    *results : GCMRResults
        Two or more fits. A surrogate or composite likelihood may not be mixed with another kind.
    names : list of str, optional
        Labels for the fits.
    scores : bool, default False
        Whether to add the means of ``log_score`` and ``crps`` over the rows, each predicted from
        the others, with the estimates moved one step towards those without it.
        Smaller is better. Censored rows are left out, and a
        joint fit has the columns for each response.

    Returns
    -------
    DataFrame
        For each fit, ``llf``, ``n_params``, ``aic``, ``aicc`` and ``bic``. Where a fit and the one
        before it are nested, ``lr_statistic``, ``df`` and ``pvalue`` test one against the other.
        Pairwise fits have ``clic`` instead, and no tests.
    """
    fits = list(map(fit_of, results))
    if len(fits) < 2 or (names is not None and len(names) != len(fits)):
        raise ValueError("compare takes two or more fits, and if any names then one for each.")
    rows = [
        {"llf": fit.by_likelihood.estimate.llf, "n_params": fit.edf, **fit.criteria} for fit in fits
    ]
    for row, pair in zip(rows[1:], pairwise(fits), strict=True):
        ratios.require_comparable(*pair)
        smaller, larger = sorted(pair, key=lambda fit: fit.estimate.n_estimated)
        if "aic" in row:
            has_test = (
                larger.estimate.n_estimated > smaller.estimate.n_estimated
                and not why_not_nested(larger, smaller)
            )
            statistic, pvalue, df = (
                ratios.nested_test(larger, smaller) if has_test else [np.nan] * 3
            )
            row.update(lr_statistic=statistic, df=df, pvalue=pvalue)
    for index, fit in enumerate(fits):
        rows[index] |= mean_scores(fit) if scores else {}
        if not fit.estimate.converged:
            messages.warn(
                f"Fit {index + 1} did not converge, so its figures are not those of a maximum.",
                ConvergenceWarning,
            )
    return pd.DataFrame(rows, names or [f"model {number + 1}" for number in range(len(fits))])


@dataclass(frozen=True)
class OrderSelection(StoredAttributes):
    """The ARMA orders that were tried, and the best.

    Attributes
    ----------
    table : DataFrame
        By (p, q): ``llf``, the criteria, ``converged`` and ``on_boundary``.
    order : tuple of int
        The (p, q) with the least criterion among the fits that converged.
    best : GCMRResults
        Its fit.
    """

    table: pd.DataFrame
    order: tuple[int, int]
    best: GCMRResults

    def __repr__(self) -> str:
        return f"Best order: ARMA{self.order}\n{self.table.round(3)}"


def _of_order(specification: Specification, order: tuple[int, int]) -> Specification:
    """Any terms of the formula, such as (1 | id), stay before the ARMA."""
    terms = getattr(specification.correlation, "parts", ())[:-1]
    return replace(specification, correlation=reduce(add, [*terms, ARMA(*order)]))


def _fit_order(specification: Specification, job: tuple[tuple[int, int], Any]) -> Estimate | None:
    objective = _of_order(specification, job[0]).objective()
    fixed, may_add_draws = np.full(len(objective.names), np.nan), not specification.options.n_draws
    try:
        return run.estimate_model(objective, fixed, job[1], may_add_draws=may_add_draws)
    except DomainError:
        return None


def _fit_orders(
    specification: Specification, orders: list[tuple[int, int]], n_jobs: int | None, progress: bool
) -> dict[tuple[int, int], Estimate | None]:
    threads = own_threads(n_jobs, specification.objective().method.stream.n_threads)
    options = replace(specification.options, n_threads=threads)
    fit_order = partial(_fit_order, replace(specification, options=options))
    jobs = [(order, None) for order in orders]
    found = dict(zip(orders, run_jobs(fit_order, jobs, n_jobs, "Orders", progress), strict=True))
    # A model is at least as likely as those within it. If not, it stopped at a lesser mode.
    for p, q in orders:
        for inner, from_end in ((p - 1, q), q), ((p, q - 1), 0):
            small, large = found.get(inner), found[p, q]
            if small and (not large or large.integrated_llf < small.integrated_llf - 0.01):
                n_after = from_end + (specification.options.copula == "t")
                start = np.insert(small.params, len(small.params) - n_after, 0.0)
                found[p, q] = fit_order(((p, q), start)) or large
    return found


def select_arma_order(
    formula: str,
    data: Any,
    max_ar: int = 3,
    max_ma: int = 3,
    criterion: str = "aicc",
    *,
    n_jobs: int | None = None,
    progress: bool = True,
    **keywords: Any,
) -> OrderSelection:
    """Fit every ARMA correlation up to the given orders, and choose one.

    Parameters
    ----------
    formula, data
        As for :func:`gcmr.gcmr`.
    max_ar, max_ma : int, default 3
        The largest orders.
    criterion : {"aicc", "aic", "bic"}
        What to minimise.
    n_jobs, progress
        As for :meth:`GCMRResults.bootstrap`.
    **keywords
        The other keywords of :func:`gcmr.gcmr`, ``marginal`` among them.

    Returns
    -------
    OrderSelection
    """
    messages.require_choice("criterion", criterion, ("aicc", "aic", "bic"))
    widest = ARMA(
        messages.require_count("max_ar", max_ar, 0), messages.require_count("max_ma", max_ma, 0)
    )
    limits.require("The number of orders", (max_ar + 1) * (max_ma + 1), limits.ORDERS, "Try fewer")
    specification = GCMR.from_formula(formula, data, correlation=widest, **keywords)._specification
    require("select_arma_order", specification)
    orders = list(product(range(max_ar + 1), range(max_ma + 1)))
    fits: dict[tuple[int, int], Fit] = {
        order: run.as_fit(_of_order(specification, order), found, Errors(found.cov, "nonrobust"))
        for order, found in _fit_orders(specification, orders, n_jobs, progress).items()
        if found
    }
    rows = [
        {
            "llf": fit.estimate.llf,
            **fit.criteria,
            "converged": fit.estimate.converged,
            "on_boundary": fit.estimate.on_boundary.any(),
        }
        if (fit := fits.get(order))
        else {"converged": False, "on_boundary": False}
        for order in orders
    ]
    table = pd.DataFrame(rows, pd.MultiIndex.from_tuples(orders, names=["p", "q"]))
    if not table["converged"].any():
        raise RuntimeError("No order converged. Fit one alone to see why.")
    if not table["converged"].all():
        messages.warn(
            f"Orders {messages.listing(table.index[~table['converged']].tolist())} did not "
            "converge and were not considered.",
            ConvergenceWarning,
        )
    p, q = map(int, table.loc[table["converged"], criterion].idxmin())
    best = fits[p, q]
    chosen = chosen_fit(best.estimate, "auto", CovarianceChoice(best.specification, "auto"))
    return OrderSelection(table, (p, q), GCMR._of(best.specification, None)._results(*chosen))
