"""Linear constraints from strings, terms and pairs of levels."""

import re
from collections.abc import Callable, Collection, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Schema, prefix_of
from .._design.new_covariates import level_coding
from .._fitting.fit import Fit, fit_of
from .._support import messages
from .._support.types import Array
from .._tables.frames import in_order_of
from .small_sample import contrast_matrix


def by_name(names: list[str], weights: Any) -> Any:
    """Labelled weights on the parameters, as an array in their order."""
    if not isinstance(weights, pd.Series | pd.DataFrame):
        return weights
    return in_order_of(names, weights, "The table of weights").to_numpy()


def parse(names: list[str], constraints: Any) -> Any:
    """Strings as (R, q); anything else as it is. Stand-ins for the names let any name work."""
    from patsy import DesignInfo, PatsyError

    if isinstance(constraints, tuple) and len(constraints) == 2:
        constraints = by_name(names, constraints[0]), constraints[1]
    constraints = by_name(names, constraints)
    texts = [constraints] if isinstance(constraints, str) else constraints
    if not (
        isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts)
    ):
        return constraints
    stand_ins = {name: f"\u00b5{index}\u00b5" for index, name in enumerate(names)}
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"`({choices})`|(?<![\w.])({choices})(?![\w.:\[])")
    try:
        swapped = [
            pattern.sub(lambda match: stand_ins[match[1] or match[2]], text) for text in texts
        ]
        found = DesignInfo(list(stand_ins.values())).linear_constraint(swapped)
    except PatsyError as error:
        raise ValueError(
            f"The constraint {constraints!r} cannot be read ({error.message}). The parameters are "
            f"{', '.join(names)}."
        ) from None
    return found.coefs, found.constants


def _term_columns(schema: Schema) -> dict[str, list[str]]:
    terms = {}
    for part, columns in schema.columns.items():
        by_term = schema.terms[part].by_term if schema.terms else {name: [name] for name in columns}
        for term, own in by_term.items():
            terms[prefix_of(part) + ("Intercept" if term == "1" else term)] = [
                prefix_of(part) + name for name in own
            ]
    return terms


def term_constraints(fit: Fit) -> dict[str, Array]:
    """For each term of every formula, the rows that set its estimated coefficients to zero."""
    rows, found = np.eye(len(fit.names)), {}
    for prefix, own in fit.specification.by_prefix.items():
        for term, columns in _term_columns(own.schema).items():
            indices = [fit.index(prefix + name) for name in columns]
            if free := [index for index in indices if fit.estimate.is_free[index]]:
                found[prefix + term] = rows[free]
    return found


def _warn_of_interactions(fit: Fit, tested: Collection[str], remedy: str) -> None:
    """Such a term's coefficients are its effects where the other factors' columns are zero."""
    inner = []
    for prefix, own in fit.specification.by_prefix.items():
        for part, terms in own.schema.terms.items():
            sets = {name: set(factors) for name, (factors, _) in terms.factors_and_columns.items()}
            inner += [
                prefix + prefix_of(part) + name
                for name, factors in sets.items()
                if factors and any(factors < other for other in sets.values())
            ]
    if names := [name for name in inner if name in tested]:
        messages.warn(
            f"{messages.listing(names)} is in an interaction, so this tests it where the other "
            "factors are at their reference levels and covariates are zero, which turns on the "
            f"coding. Use {remedy}.",
            UserWarning,
        )


def _level_contrasts(fit: Fit, term: str, labels: Any = None) -> tuple[Array, Array, list[str]]:
    """A factor's coding, the differences between every two of its levels, and their names."""
    factors = {
        prefix + prefix_of(part) + name: (own, terms, prefix + prefix_of(part), name)
        for prefix, own in fit.specification.by_prefix.items()
        for part, terms in own.schema.terms.items()
        for name in terms.by_term
        if name in terms.categories
    }
    if term not in factors:
        raise ValueError(
            f"{term!r} is not a main effect of a categorical column in the formula. Those are: "
            f"{messages.listing(factors) or 'none'}."
        )
    own, terms, prefix, factor = factors[term]
    levels = terms.categories[factor]
    design = level_coding(own.schema, own.design, terms, factor)
    coding = np.zeros((len(levels), len(fit.names)))
    for name in terms.by_term[factor]:
        coding[:, fit.index(prefix + name)] = design[:, terms.columns.index(name)]
    labels = levels if labels is None else list(labels)
    pairs = list(combinations(range(len(levels)), 2))
    if len(labels) != len(levels):
        raise ValueError(f"factor_labels must name all {len(levels)} levels of {term!r}.")
    contrasts = np.array([coding[b] - coding[a] for a, b in pairs])
    return coding, contrasts, [f"{labels[b]}-{labels[a]}" for a, b in pairs]


def test_pairs(results: Any, term: str, method: Any, alpha: float, labels: Any) -> Any:
    from statsmodels.stats.contrast import MultiCompResult, t_test_multi

    coding, contrasts, names = _level_contrasts(fit_of(results), term, labels)
    _warn_of_interactions(fit_of(results), [term], "marginal_means(...).contrast()")
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    fields = {"contrasts": contrasts, "contrast_labels": names, "term_encoding_matrix": coding}
    return MultiCompResult(result_frame=frame, term=term, **fields)


def require_errors(fit: Fit, constraint: Any) -> None:
    matrix = contrast_matrix(constraint)
    if matrix.shape[1] == len(fit.names) and matrix[:, ~fit.has_error].any():
        names = np.array(fit.names)[matrix.any(axis=0) & ~fit.has_error]
        raise ValueError(
            f"{messages.listing(names)} is fixed or on the boundary, so it has no standard "
            "error. Use compare_lr_test or a profile interval."
        )


def test_terms(
    fit: Fit,
    wald_test: Callable[[Any], Any],
    skip_single: bool,
    extra: list[Any],
    combined: Sequence[str],
) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    terms = term_constraints(fit)
    tests = [(term, rows) for term, rows in terms.items() if len(rows) > skip_single]
    _warn_of_interactions(fit, dict(tests), "anova()")
    for part in combined:
        if not any(part in term for term in terms):
            raise ValueError(f"No term contains {part!r}. The terms are {', '.join(terms)}.")
        tests.append((part, np.vstack([rows for term, rows in terms.items() if part in term])))
    table = []
    for _, constraint in tests + extra:
        is_array = isinstance(constraint, np.ndarray)
        if is_array and np.atleast_2d(constraint)[:, fit.estimate.on_boundary].any():
            table.append((np.nan, np.nan, len(constraint), np.nan))
            continue
        test = wald_test(constraint)
        is_f = test.distribution == "F"
        df = (test.df_num, test.df_denom) if is_f else (test.df_denom, np.inf)
        # Beside F tests, a chi-squared one is that with infinite denominator degrees of freedom.
        statistic = float(test.statistic) / (df[0] if fit.uses_t and not is_f else 1)
        table.append((statistic, float(test.pvalue), int(df[0]), df[1]))
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    frame = pd.DataFrame(table, [name for name, _ in tests + extra], columns)
    if fit.uses_t:
        return WaldTestResults(None, "F", None, table=frame)
    return WaldTestResults(None, "chi2", None, table=frame[columns[:3]])
