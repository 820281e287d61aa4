"""Standard errors that allow for a dispersion or a correlation being estimated from little."""

import numpy as np

from .._fitting.estimate import Estimate
from .._fitting.objective import Objective
from .._fitting.run import Errors, estimate_model
from .._fitting.specification import Specification
from .._fitting.uncertainty import CovarianceNoise
from .._fitting.working import WorkingCorrelation, mean_slopes
from .._structures.sums import Sum
from .._support.confidence import normal_quantile, t_quantile
from .._support.types import Array
from ..exceptions import DomainError, NotApplicableError
from .influences import Influences
from .leverage import Leverage
from .sandwich import degrees_of_freedom, variance_ratios

_STEP = 1e-3  # standard errors
_MOST_STEPS = 100
_FEW_LEVELS = 25  # so few widen an interval by a tenth, even if their variance is estimated as 0


def small_sample_errors(objective: Objective, maximum: Estimate) -> Errors:
    """The mean coefficients take their covariance and degrees of freedom from REML."""
    is_infinite = maximum.on_boundary & objective.is_location  # as under perfect separation
    fixed_params = np.where(maximum.is_free & ~is_infinite, np.nan, maximum.params)
    restricted = maximum
    if not maximum.is_restricted:
        start = None if maximum.on_boundary.any() or maximum.smoothing else maximum.params
        # EP's curvature is that of the likelihood, and it needs no draws.
        smooth = objective.with_penalty(None).approximation()
        restricted = estimate_model(
            smooth, fixed_params, start, max_iterations=_MOST_STEPS, reml=True
        )
    if not (restricted.converged and np.isfinite(restricted.cov).all()):
        raise NotApplicableError(
            'cov_type="small-sample" needs the maximum of the restricted likelihood, which was not '
            "found. Fit with reml=True to see why."
        )
    assert restricted.cov_slopes is not None
    is_mean = np.outer(*[objective.is_location] * 2)
    cov = np.where(is_mean, restricted.unconditional(restricted.cov), maximum.cov)
    return Errors(cov, "small-sample", noise=CovarianceNoise(restricted.cov, restricted.cov_slopes))


def _widest(ratios: Array, df: Array) -> float:
    reach = t_quantile(0.05, np.nan_to_num(df, nan=np.inf, posinf=np.inf)) / normal_quantile(0.05)
    return float(np.max(np.sqrt(np.maximum(ratios, 0)) * reach, initial=1))


def widening(errors: Errors, reference: Array, reads: Array) -> float:
    """The greatest factor by which the errors widen a 95% interval of the mean."""
    assert errors.noise is not None
    ratios, contrasts = variance_ratios(errors.cov, reference, reads)
    return _widest(ratios, degrees_of_freedom(errors.noise, contrasts))


def _level_counts(specification: Specification, objective: Objective) -> list[float]:
    """How many independent sets of rows each term of the correlation has."""
    structure = specification._structure
    terms = structure.parts if isinstance(structure, Sum) else [structure]
    codes = (term.units[specification.origin] for term in terms)
    return [objective.n_sets(each) for each in codes]


def has_few_levels(specification: Specification, objective: Objective, estimate: Estimate) -> bool:
    is_estimated = objective.correlation_params(estimate.is_free).any()
    counts = _level_counts(specification, objective)
    return bool(is_estimated and any(1 < count < _FEW_LEVELS for count in counts))


def _cov_change(source: Influences, step: Array) -> Array:
    """That of the working model, in coordinates where it is the identity."""
    objective, params = source.objective, source.params + step
    objective.check(params)
    own = objective.correlation_params(params)
    moved = Leverage(
        mean_slopes(objective, params, source.has_error),
        WorkingCorrelation(objective.plan, own, objective.method.stream),
        objective.weight_column,
        source.estimate.weights,
    )
    root = moved.moves @ source.leverage.reads.T
    return root.T @ root - np.eye(len(root))


def expected_widening(specification: Specification, source: Influences) -> float:
    """A cheap guess at `widening`, which errs on the high side.

    It counts the levels, and where that does not settle it, takes one step of REML in the
    linearised model.
    """
    objective, estimate = source.objective, source.estimate
    if not (estimate.is_free & ~objective.is_location).any():
        return 1.0
    size, fewest = (
        estimate.shares[objective.is_location].sum(),
        min(_level_counts(specification, objective)),
    )
    if has_few_levels(specification, objective, estimate):
        return np.inf
    if fewest > size + 1:  # as if every coefficient were estimated between those levels
        most = _widest(np.array([fewest / (fewest - size)]), np.array([fewest - size]))
        if most < 1.1:
            return min(most, 1.05)
    others = np.flatnonzero(source.has_error & ~objective.is_location)
    steps = np.zeros((len(others), len(source.params)))
    try:
        steps[:, others] = np.linalg.cholesky(estimate.cov[np.ix_(others, others)]).T
        slopes = np.array([_cov_change(source, _STEP * step) for step in steps]) / _STEP
    except (DomainError, np.linalg.LinAlgError):  # an estimate lies next to its boundary
        return np.inf
    if not slopes.size:
        return 1.0
    shifts = 0.5 * np.trace(slopes, axis1=1, axis2=2)
    changes, axes = np.linalg.eigh(np.tensordot(shifts, slopes, 1))
    noise = np.sum(np.einsum("ia,kij,ja->ka", axes, slopes, axes, optimize=True) ** 2, axis=0)
    return _widest(1 + changes, 2 / noise)
