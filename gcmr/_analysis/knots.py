"""More knots for the smooths whose ``k`` was left open, where the residuals still follow x."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._design import smooths
from .._fitting.estimate import Estimate
from .._fitting.joint import JointSpecification
from .._fitting.specification import Specification
from .._inference.influences import Influences
from .._support.designs import orthonormal
from .._support.types import Array
from .variables import Variables

MOST_KNOTS = 80
_ROWS_PER_KNOT = 4
_LEVEL = 0.005  # of each of two tests
_NEARLY_ALL = 0.9  # of a curve's degrees of freedom


def smooth_arguments(specification: Specification, term: str) -> pd.DataFrame:
    """The x and the code of the level of each fitted row."""
    terms, variables = specification.schema.mean, Variables(specification)
    assert terms is not None
    states = terms.transform_state | {term: smooths.giving_arguments(terms.transform_state[term])}
    return variables.evaluate(replace(terms, transform_state=states), term, variables.subset).values


def _finer_bases(specification: Specification, term: str) -> Iterator[tuple[dict[str, Any], Any]]:
    """The state and the columns with twice the knots, and then with four times."""
    assert specification.schema.mean is not None
    design, state = specification.design, specification.schema.mean.transform_state[term]
    arguments, count = smooth_arguments(specification, term), len(state["knots"])
    rows = len(design) / len(state["grams"])
    distinct = smooths.distinct_values(arguments["x"].to_numpy(), state["period"])
    most = int(min(MOST_KNOTS, len(distinct), rows / _ROWS_PER_KNOT))
    for k in sorted({min(2 * count, most), min(4 * count, most)}):
        finer = {**state, "k": k}
        if k >= 1.25 * count:
            try:
                own = design.labels, design.weights, specification.memory_limit
                basis = smooths.learn(term, finer, arguments, *own)
            except (ValueError, MemoryError):  # its x is too skewed, or its columns too many
                return
            yield finer | {"k": None, "dropped_levels": state["dropped_levels"]}, basis


def _follows(source: Influences, rows: slice, basis: Array) -> bool:
    """The score test for the part of a basis that the mean lacks, given the correlation."""
    slopes, weights = source.slopes, source.objective.weight_column
    added = np.zeros((len(slopes.strengths), basis.shape[1]))
    added[rows] = slopes.strengths[rows, None] * basis
    own, added = orthonormal(slopes.design), orthonormal(added)
    solved = weights * source.correlation.solve(np.hstack([own, added]))
    information, size = np.hstack([own, added]).T @ solved, own.shape[1]
    explained = np.linalg.solve(information[:size, :size], information[:size, size:])
    left = information[size:, size:] - information[size:, :size] @ explained
    values, axes = np.linalg.eigh(0.5 * (left + left.T))
    is_new = values > 0.05 * values.max(initial=1e-3)
    columns = (added - own @ explained) @ (axes[:, is_new] / np.sqrt(values[is_new]))
    by_row = columns * source.solved_residuals[:, None]
    if not is_new.any():
        return False
    # Overdispersion of independent rows would otherwise pass for a trend.
    scale = (
        1.0 if source.objective.method.links_rows else np.sum(weights * by_row**2) / is_new.sum()
    )
    statistic = np.sum(np.sum(weights * by_row, axis=0) ** 2) / max(scale, 1)
    return bool(special.chdtrc(is_new.sum(), statistic) < _LEVEL)


def _with_basis(
    specification: Specification, term: str, state: dict[str, Any], basis: pd.DataFrame
) -> Specification:
    schema, design = specification.schema, specification.design
    terms, exog = schema.mean, design.covariates.exog
    assert terms is not None
    old = [name for curve in schema.curves if curve.term == term for name in curve.columns]
    new, first = [f"{term}[{key}]" for key in basis.columns], schema.mean_names.index(old[0])
    names = [*schema.mean_names[:first], *new, *schema.mean_names[first + len(old) :]]
    terms = replace(
        terms,
        columns=names,
        by_term={key: new if own == old else own for key, own in terms.by_term.items()},
        transform_state=terms.transform_state | {term: state},
    )
    exog = np.hstack([exog[:, :first], basis.to_numpy(), exog[:, first + len(old) :]])
    return replace(
        specification,
        schema=replace(schema, mean=terms, mean_names=names),
        stored_design=replace(design, covariates=replace(design.covariates, exog=exog)),
    )


@np.errstate(all="ignore")
def with_more_knots(specification: Specification, found: Estimate) -> Specification | None:
    """With twice the knots in each smooth that needs more. None if no smooth does."""
    if not (found.smoothing and np.isfinite(found.cov).all()):
        return None
    objective = specification.objective(found.n_draws).with_penalty(found.penalty)
    source = Influences(objective, found, is_rough=True)
    changed: dict[str, Specification] = {}
    for (name, own), rows in zip(specification.responses.items(), objective.rows, strict=True):
        shares = found.shares[specification.stretches[name]]
        for term in dict.fromkeys(each.term for each in own.schema.curves if not each.state["k"]):
            places = [
                own.regression.places(each.columns)
                for each in own.schema.curves
                if each.term == term
            ]
            is_spent = any(shares[each].mean() > _NEARLY_ALL for each in places)
            bases = list(_finer_bases(own, term))
            if bases and (is_spent or any(_follows(source, rows, x.to_numpy()) for _, x in bases)):
                changed[name] = _with_basis(changed.get(name, own), term, *bases[0])
    if isinstance(specification, JointSpecification) and changed:
        return replace(specification, parts=specification.parts | changed)
    return next(iter(changed.values()), None)
