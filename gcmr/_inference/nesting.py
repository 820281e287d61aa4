"""Whether one fitted model is a special case of another, as a likelihood-ratio test needs."""

import numpy as np
import pandas as pd
from scipy import optimize

from .._fitting.fit import Fit, by_name
from .._fitting.space import ParameterSpace
from .._structures.kinship import Kinship
from .._structures.structure import Structure
from .._support.designs import spans
from .._support.resources import serial_blas
from .._support.types import Array
from ..marginals import FromScipy, Marginal, StudentT, ZeroInflated
from ..marginals._continuous import is_plain_gaussian
from ..marginals._links import link_name
from ..marginals._zeros import Wrapper
from .telling_pairs import telling_pairs

_SAME_CORRELATION = 2e-5


def _is_users(marginal: Marginal) -> bool:
    return isinstance(marginal, FromScipy) or not type(marginal).__module__.startswith("gcmr.")


def _distributions_nest(big: Marginal, small: Marginal) -> bool:
    if type(big) is type(small) and big._title == small._title:
        return True
    if type(big) is type(small) and not any(big._settings.values()) and big.further_parameters:
        return True
    if isinstance(big, Wrapper):
        inner = small.base if isinstance(small, Wrapper) and type(small) is type(big) else small
        has_limit = inner is not small or isinstance(big, ZeroInflated)
        return has_limit and _distributions_nest(big.base, inner)
    if isinstance(big, StudentT):
        return big.df is None and is_plain_gaussian(small)
    if not big.dispersion_name or small.dispersion_name:
        return False
    # Of a user's marginal we can tell only that it adds a dispersion on the same range.
    same_range = big.support == small.support and big._takes_trials == small._takes_trials
    return same_range and (_is_users(big) or _is_users(small) or bool(small._overdispersed_twin))


def _link_identity(marginal: Marginal) -> tuple[object, ...]:
    link = marginal.link
    settings = (getattr(link, name, None) for name in ("power", "alpha"))
    return link_name(link), *settings, getattr(getattr(link, "dbn", None), "name", None)


def _keeps_fixed(larger: Fit, smaller: Fit, names: list[str]) -> bool:
    """Whether the smaller has each value that the larger fixes. A parameter that it lacks is 0."""
    small = by_name(smaller.names, smaller.fixed_params)
    return all(
        small.get(name, np.nan if name in smaller.names else 0) == value
        for name, value in by_name(larger.names, larger.fixed_params).items()
        if name in names
    )


def predictor_sets(fit: Fit, rows: Array) -> dict[str, tuple[Array, Array]]:
    """For each linear predictor: the part that is known, and the span of the rest."""
    regression, covariates = fit.specification.regression, fit.specification.design.covariates
    held = np.where(fit.estimate.is_penalised, 0.0, fit.fixed_params)  # curves are matched by name
    parts = {
        part: (exog, held[regression.stretches[part]], offset)
        for part, (exog, offset) in covariates.parts.items()
    }
    ones = np.ones((len(rows), 1))
    if "disp" not in parts and regression.marginal._has_dispersion_slope:
        second = (
            fit.fixed_params[regression.stretches["disp"]] - regression.marginal._least_dispersion
        )
        with np.errstate(divide="ignore"):
            parts["disp"] = ones, np.log(second if len(second) else [1.0]), 0.0
    sets = {
        part: ((offset + x @ np.nan_to_num(fixed_params))[rows], x[rows][:, np.isnan(fixed_params)])
        for part, (x, fixed_params, offset) in parts.items()
    }
    if regression.marginal._absorbs_intercept:
        sets["mean"] = sets["mean"][0], np.hstack([sets["mean"][1], ones])
    return sets


def _contains(big: tuple[Array, Array], small: tuple[Array, Array]) -> bool:
    return spans(big[1], np.column_stack([small[0] - big[0], small[1]]))


def _is_constant(predictors: tuple[Array, Array]) -> bool:
    return not np.ptp(np.column_stack(predictors), axis=0).any()


def _correlations(structure: Structure, params: Array, pairs: Array) -> Array:
    values, within = np.zeros(len(pairs)), np.equal(*structure.units[pairs.T])
    if within.any():
        values[within] = structure.matrices(params, pairs[within])[0][:, 0, 1]
    return np.nan_to_num(values, nan=9, posinf=9, neginf=9)


def _is_known(structure: Structure) -> bool:
    """Whether a term has a known matrix, which no parameters need take to independence."""
    return any(isinstance(leaf, Kinship) for leaf in structure.leaves)


def _can_reach(larger: Fit, pairs: Array, target: Array, known: dict[str, float]) -> bool:
    """Whether some parameters of the larger give the target correlations."""
    structure = larger.objective.structure
    fixed_params = larger.objective.correlation_params(larger.fixed_params)
    space = ParameterSpace(structure.blocks, fixed_params)
    named = np.where(
        space.is_free, [known.get(name, 0.0) for name in structure.names], fixed_params
    )
    if abs(_correlations(structure, named, pairs) - target).max() < _SAME_CORRELATION:
        return True
    for start in [larger.correlation_params, *structure.starts[:3]] if space.blocks else ():
        found = optimize.least_squares(
            lambda x: _correlations(structure, space.natural(space.nearest(x)), pairs) - target,
            np.nan_to_num(np.clip(space.free(start), -3, 3)),
            gtol=1e-14,
            max_nfev=60,
        )
        if abs(found.fun).max() < _SAME_CORRELATION:
            return True
    return False


@np.errstate(all="ignore")
@serial_blas
def _correlations_nest(larger: Fit, smaller: Fit, rows: Array) -> bool:
    """Numerically, on some pairs of rows: at the smaller's estimate and at an ordinary point."""
    big, small = larger.objective.structure, smaller.objective.structure
    is_held = larger.objective.correlation_params(~larger.estimate.is_free).any()
    if small.is_noise and (big.names or big.is_noise) and not is_held and not _is_known(big):
        return True
    pairs = np.vstack([telling_pairs(big), np.argsort(rows)[telling_pairs(small)]])
    if not len(pairs):
        return True
    space = ParameterSpace(small.blocks, smaller.objective.correlation_params(smaller.fixed_params))
    ordinary = space.natural(np.nan_to_num(space.free(small.starts[0])) + 0.2)
    for params in smaller.correlation_params, ordinary:
        target = _correlations(small, params, rows[pairs])
        if not _can_reach(larger, pairs, target, dict(zip(small.names, params, strict=True))):
            return False
    return True


def matching_rows(larger: Fit, smaller: Fit) -> Array:
    """For each row of the larger, that of the smaller."""
    big, small = (fit.specification.design for fit in (larger, smaller))
    if big.labels.equals(small.labels):
        return np.arange(len(big))
    keys = [
        pd.util.hash_pandas_object(pd.Series(design.response.endog, design.labels)).to_numpy()
        for design in (big, small)
    ]
    return np.argsort(keys[1], kind="stable")[np.argsort(np.argsort(keys[0], kind="stable"))]


def _by_names(larger: Fit, smaller: Fit) -> str | None:
    """All that can be told after ``remove_data``."""
    big, small = larger.specification, smaller.specification
    known = []
    for schema in big.schema, small.schema:
        offsets = {part: set(own.side.offsets) for part, own in schema.terms.items()}
        keywords = [schema.keywords.get(key, "") for key in ("offset", "exposure")]
        known.append(({part: own for part, own in offsets.items() if own}, keywords))
    constant = small.regression.parts["disp"] if small.schema.disp_names is None else []
    is_alike = (
        known[0] == known[1]
        and _link_identity(big.marginal) == _link_identity(small.marginal)
        and set(smaller.names) - set(constant) <= set(larger.names)
        and _keeps_fixed(larger, smaller, larger.names)
    )
    if len(smaller.names) > smaller.n_marginal:
        is_alike &= type(big.correlation) is type(small.correlation)
        is_alike &= all(
            big.schema.keywords.get(k) == small.schema.keywords.get(k) for k in ("groups", "time")
        )
    return None if is_alike else "their terms differ, as far as can be told without their data"


def _why_marginal_differs(larger: Fit, smaller: Fit, rows: Array) -> str | None:
    big, small = larger.specification, smaller.specification
    if small.row_variance and (big.regression.implied is None) != (
        small.regression.implied is None
    ):
        return "only one has the variance that its correlation implies"
    outer, inner = predictor_sets(larger, np.arange(len(rows))), predictor_sets(smaller, rows)
    if _link_identity(big.marginal) != _link_identity(small.marginal):
        has_free_level = inner["mean"][1].size and _is_constant(inner["mean"])  # any link's
        if not has_free_level:
            return "their links differ"
    if not _contains(outer.pop("mean"), inner["mean"]):
        return "the larger lacks a term, an offset or a fixed value of the smaller's mean"
    for part, (known, span) in outer.items():
        # Where the smaller has no such part, it is the limit of some constant one.
        limit = (0 * known, span), (0 * known, 0 * known + 1)
        pair = ((known, span), inner[part]) if part in inner else limit
        if not _contains(*pair):
            title = "dispersion" if part == "disp" else f"{part} part"
            return f"the larger cannot have the smaller's {title}"
    if not _keeps_fixed(larger, smaller, big.regression.parts["constants"]):
        return "the larger cannot have the smaller's thresholds or further parameters"
    return None


def _copulas_nest(larger: Fit, smaller: Fit) -> bool:
    copulas = [fit.specification.options.copula for fit in (larger, smaller)]
    if copulas[0] == "gaussian":
        return copulas[1] == "gaussian"
    counts = {fit.specification.schema.n_groups for fit in (larger, smaller)}
    if copulas[1] == "t" and len(counts) > 1:
        return False
    return _keeps_fixed(larger, smaller, ["copula.df"])


def why_not_nested(larger: Fit, smaller: Fit) -> str | None:
    """None if every model that the smaller allows is one that the larger allows."""
    if list(larger.responses) != list(smaller.responses) and larger.is_joint:
        return "their responses are in different orders"
    if not _copulas_nest(larger, smaller):
        return "the larger cannot have the smaller's copula"
    pairs = list(zip(larger.responses.values(), smaller.responses.values(), strict=True))
    for pair in pairs:
        big, small = (fit.specification.marginal for fit in pair)
        if not _distributions_nest(big, small):
            return f"{small._title} is no special case of {big._title}"
    if not set(larger.curve_names) >= set(smaller.curve_names):
        return "the larger lacks a smooth of the smaller's, written in the same way"
    if larger.specification.stored_design is None or smaller.specification.stored_design is None:
        return next(filter(None, (_by_names(*pair) for pair in [*pairs, (larger, smaller)])), None)
    rows = [matching_rows(*pair) for pair in pairs]
    for pair, own in zip(pairs, rows, strict=True):
        if reason := _why_marginal_differs(*pair, own):
            return reason
    stacked = [
        own + stretch.start for own, stretch in zip(rows, smaller.objective.rows, strict=True)
    ]
    if not _correlations_nest(larger, smaller, np.concatenate(stacked)):
        return "the larger cannot have the smaller's correlations"
    return None


def _mean_of(fit: Fit) -> tuple[object, ...]:
    names = np.array(fit.names)[fit.is_location]
    values = map(str, fit.fixed_params[fit.is_location])
    return _link_identity(fit.specification.marginal), dict(zip(names, values, strict=True))


def same_mean(first: Fit, second: Fit) -> bool:
    """Whether two restricted likelihoods have integrated the same coefficients out."""
    for one, other in zip(first.responses.values(), second.responses.values(), strict=True):
        if _mean_of(one) != _mean_of(other):
            return False
        if all(fit.specification.stored_design is not None for fit in (one, other)):
            rows = matching_rows(one, other)
            own = predictor_sets(one, np.arange(len(rows)))["mean"]
            if not _contains(own, predictor_sets(other, rows)["mean"]):
                return False
    return True
