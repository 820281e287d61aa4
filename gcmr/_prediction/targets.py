"""The rows to predict, placed among those that are observed."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from .._design import new_covariates
from .._design.design import Covariates
from .._design.new_rows import NewRows
from .._fitting.fit import Fit
from .._fitting.joint import JointSpecification
from .._fitting.specification import Specification
from .._forms.plan import Plan
from .._planning.planner import plan_for
from .._structures.linear import require_tied_repeats
from .._structures.structure import Structure
from .._support import messages
from .._support.types import Array
from ..correlations import Correlation, CorrelationSum
from ..marginals._latent import LatentMap
from ..marginals._rows import Predictors, Response
from .marginal import covariates_of, new_rows, require_possible_means

_OF_ALL_RESPONSES = ("groups", "time")


@dataclass(frozen=True)
class Rows:
    """Some rows of one response."""

    name: str
    covariates: Covariates
    trials: Array | None
    response: Response | None = None

    def predictors(self, fit: Fit, params: Array) -> Predictors:
        regression = fit.specification.responses[self.name].regression
        return regression.predictors(
            params[fit.specification.reads[self.name]], self.covariates, self.trials
        )


@dataclass(frozen=True)
class Target:
    """The structure has the fitted rows, then those that are ``given``, and then any new ones."""

    fit: Fit
    rows: Rows
    labels: pd.Index
    plan: Plan
    places: Array  # of the rows in the structure
    given: list[Rows] = field(default_factory=list)

    @property
    def structure(self) -> Structure:
        return self.plan.structure

    def bounds(self, params: Array) -> Array:
        parts = [self.fit.latent(params).bounds]
        for own in self.given:
            assert own.response is not None
            marginal = self.fit.specification.responses[own.name].marginal
            latent = LatentMap(marginal, own.response)(own.predictors(self.fit, params))
            if not np.isfinite(latent.log_density).all():
                raise ValueError(f"The fit gives some new values of {own.name!r} no probability.")
            parts.append(latent.bounds)
        anywhere = np.full((2, self.structure.layout.n_new), [[-np.inf], [np.inf]])
        return np.hstack([*parts, anywhere])


def fitted_target(fit: Fit, name: str) -> Target:
    design = fit.specification.responses[name].design
    own = fit.objective.rows[list(fit.responses).index(name)]
    rows = Rows(name, fit.specification.responses[name].covariates, design.response.trials)
    return Target(fit, rows, design.labels, fit.objective.plan, np.arange(own.start, own.stop))


def _like_fitted(given: Correlation | None, fitted: Correlation) -> Correlation:
    """With the terms that the formula put before it, and the noise that was put after it."""
    if given is None or not isinstance(fitted, CorrelationSum):
        return given or fitted
    terms = list(CorrelationSum(given).parts)
    labels, own = ([term._label for term in each] for each in (fitted.parts, terms))
    for first in range(len(labels)):
        if labels[first : first + len(own)] == own:
            return CorrelationSum(*fitted.parts[:first], *terms, *fitted.parts[first + len(own) :])
    return given


def _complete_rows(fit: Fit, name: str, rows: NewRows) -> Rows:
    covariates, complete = covariates_of(fit.specification.responses[name], rows)
    if not complete.all():
        raise ValueError(
            f"Covariates are missing in {messages.rows(rows.labels, ~complete)} of the new "
            "data. Fill them in, or drop those rows."
        )
    found = Rows(name, covariates, new_covariates.trials(rows))
    own = fit.specification.responses[name]
    require_possible_means(own.marginal, found.predictors(fit, fit.params).eta, rows.labels)
    seen = np.full(len(complete), own.design.response.recorded.min())
    invalid = np.isnan(own.marginal._log_density(seen, found.predictors(fit, fit.params)))
    if invalid.any() and not own.schema.has_trials:
        raise ValueError(
            f"{own.marginal!r} has no valid distribution in "
            f"{messages.rows(rows.labels, invalid)} of the new data."
        )
    return found


def _among_fitted(
    specification: Specification, rows: NewRows, correlation: Correlation | None
) -> Structure:
    correlation = _like_fitted(correlation, specification.correlation)
    layout = rows.joined(
        specification._structure.layout, correlation, new_covariates.slope_designs(rows)
    )
    structure = correlation._bind(layout)
    if structure.names != specification._structure.names:
        raise ValueError(
            "The new rows need correlations that the fit did not estimate. Keep to the fitted "
            "time levels."
        )
    require_tied_repeats(structure)
    return structure


def keywords_of(specification: Specification, name: str, by_row: dict[str, Any]) -> dict[str, Any]:
    """In a joint model, a keyword that belongs to one response is a dict by response."""
    if len(specification.responses) == 1:
        return by_row
    for key, value in by_row.items():
        if key not in _OF_ALL_RESPONSES and value is not None and not isinstance(value, dict):
            raise TypeError(
                f"{key}= belongs to one response, so give a dict: {key}={{{name!r}: ...}}."
            )
    return {
        key: value.get(name) if isinstance(value, dict) else value for key, value in by_row.items()
    }


def _fitted_namesakes(joint: JointSpecification, name: str, rows: NewRows) -> Array:
    """For each new row, the fitted one that it is, with other responses than this; or -1."""
    design = joint.design
    positions = np.append(np.flatnonzero(design.in_subset), -1)[rows.in_table]
    found = pd.Index(design.positions).get_indexer(positions)
    has_one_row_a_time = joint.correlation._time != "order" and not joint.correlation._is_composed
    if "time" in joint.schema.keywords and has_one_row_a_time:
        common = {key: value for key, value in rows.given.items() if key in _OF_ALL_RESPONSES}
        own = NewRows(joint.schema, design, rows.frame, common)
        known = pd.MultiIndex.from_arrays([design.series, design.time])
        found = known.get_indexer(
            pd.MultiIndex.from_arrays([own.series, own.time(joint.schema.time_scale, None)])
        )
    is_observed = np.isin(design.positions[found], joint.parts[name].design.positions)
    return np.where(is_observed, -1, found)


def _joint_target(
    fit: Fit,
    joint: JointSpecification,
    target: Rows,
    rows: NewRows,
    by_row: dict[str, Any],
    correlation: Correlation | None,
) -> Target:
    origin = _fitted_namesakes(joint, target.name, rows)
    is_fresh, between_rows = origin < 0, joint._structure
    origin[is_fresh] = len(joint.design) + np.arange(is_fresh.sum())
    if is_fresh.any():
        common = {key: value for key, value in by_row.items() if key in _OF_ALL_RESPONSES}
        fresh = new_rows(joint, rows.frame, common, True, are_unobserved=True).take(is_fresh)
        vars(fresh)["in_table"] = rows.in_table[is_fresh]
        between_rows = _among_fitted(joint, fresh, correlation)
    origins, codes, given = [joint.origin], [joint.response_codes], []
    for code, (name, part) in enumerate(joint.responses.items()):
        is_known = np.isin(origin, joint.origin[joint.response_codes == code])
        if name == target.name or is_known.all():
            continue
        own = new_rows(part, rows.frame, keywords_of(joint, name, by_row), True).take(~is_known)
        held, response = new_covariates.observed_response(own, part.marginal)
        if held.any():
            given.append(replace(_complete_rows(fit, name, own.take(held)), response=response))
            origins.append(origin[~is_known][held])
            codes.append(np.full(held.sum(), code))
    origins.append(origin)
    codes.append(np.full(len(origin), list(joint.parts).index(target.name)))
    structure = joint.stacked(
        between_rows, np.concatenate(origins), np.concatenate(codes), len(origin)
    )
    places = np.flatnonzero(structure.layout.is_new)
    return Target(fit, target, rows.labels, plan_for(structure), places, given)


def new_target(
    fit: Fit, name: str, new: Any, by_row: dict[str, Any], correlation: Correlation | None
) -> tuple[Target, pd.DataFrame]:
    """With the new rows as a table."""
    specification = fit.specification
    keywords = keywords_of(specification, name, by_row)
    rows = new_rows(specification.responses[name], new, keywords, True, are_unobserved=True)
    target = _complete_rows(fit, name, rows)
    if isinstance(specification, JointSpecification):
        return _joint_target(fit, specification, target, rows, by_row, correlation), rows.frame
    plan = plan_for(_among_fitted(specification, rows, correlation))
    return Target(fit, target, rows.labels, plan, np.flatnonzero(plan.layout.is_new)), rows.frame
