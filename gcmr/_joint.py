"""The way to a model of several responses."""

from collections.abc import Mapping, Sequence
from typing import Any

from ._design.assemble import ByRow
from ._design.joint import joint_designs
from ._design.scope import callers_names
from ._fitting.joint import JointSpecification
from ._fitting.specification import Options
from ._support.types import Seed
from ._tables.frames import as_frame
from .likelihoods import Pairwise
from .model import GCMR


def joint(
    formulas: Sequence[str],
    data: Any,
    marginals: Any,
    correlation: Any = None,
    groups: Any = None,
    time: Any = None,
    *,
    subset: Any = None,
    zero: Mapping[str, str] | None = None,
    offset: Mapping[str, Any] | None = None,
    exposure: Mapping[str, Any] | None = None,
    status: Mapping[str, Any] | None = None,
    freq_weights: Any = None,
    sampling_weights: Any = None,
    variance: str | None = None,
    copula: str = "gaussian",
    missing: str = "drop",
    likelihood: str | Pairwise = "ghk",
    n_draws: int | None = None,
    rng: Seed = None,
    n_threads: int | None = None,
    memory_limit: float | None = None,
    eval_env: int | Mapping[str, Any] = 0,
) -> GCMR:
    """Make a regression of several responses of each row, of any types.

    The latent correlation is a free matrix between the responses, times ``correlation`` between the
    rows. A response that is missing in a row is integrated out, and the row's others still count.

    Parameters
    ----------
    formulas : list of str
        One for each response, as for :func:`gcmr.gcmr`.
    data : table
        With a column for each response.
    marginals : list
        One for each formula.
    correlation, groups, time, subset
        As for :func:`gcmr.gcmr`. They describe the rows, and serve all the responses.
    zero, offset, exposure, status : dict, optional
        By response, as for :func:`gcmr.gcmr`.
    freq_weights, sampling_weights, variance, missing, likelihood, n_draws, rng, n_threads
        As for :func:`gcmr.gcmr`.
    copula, memory_limit, eval_env
        As for :func:`gcmr.gcmr`. With no ``groups`` and no ``correlation``, each row has its own
        divisor under the t copula.

    Returns
    -------
    GCMR
        Its parameters come response by response, as ``visits.Intercept``; then the correlations
        between the responses, as ``corr.visits.hospital``; and then those between the rows.
    """
    scope = eval_env if isinstance(eval_env, Mapping) else callers_names(eval_env)
    options = Options.checked(likelihood, n_draws, rng, n_threads, memory_limit, copula, variance)
    frame, by_row = (
        as_frame(data),
        ByRow(groups, time, offset, exposure, status, freq_weights, sampling_weights),
    )
    rows, parts = joint_designs(
        formulas, frame, subset, marginals, correlation, by_row, zero, missing, scope, memory_limit
    )
    return GCMR._of(JointSpecification.of(rows, parts, options), frame)
