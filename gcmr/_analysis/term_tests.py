"""statsmodels' tests of terms and of pairs of levels, made free of the formula's coding."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import helmert

from .._design.design import Schema, prefix_of
from .._design.terms import expressions
from .._fitting.fit import Fit, fit_of
from .._support import limits, messages
from .._support.types import Array
from ..exceptions import NotApplicableError
from .anova import free_contrasts
from .hypotheses import hypotheses

_COPIES = 4  # of the pairs' contrasts and of their covariance, in statsmodels' test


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


def _may_contain_terms(fit: Fit) -> bool:
    """Whether a column or a factor is in several terms of one formula."""
    for own in fit.specification.responses.values():
        for terms in own.schema.terms.values():
            read = expressions(terms.side, own.schema.variables)
            factors = [text for texts, _ in terms.factors_and_columns.values() for text in texts]
            names = [name for text in factors for name in read[text].columns if not read[text].lags]
            if len(set(names)) < len(names) or len(set(factors)) < len(factors):
                return True
    return False


def contained_terms(fit: Fit) -> dict[str, Array]:
    """The type 3 contrasts of each term that an interaction or a higher power contains.

    Its own coefficients are its effect at whatever baselines and origins the coding has.
    """
    if not _may_contain_terms(fit):
        return {}
    if fit.specification.stored_design is None:
        raise NotApplicableError(
            "A term that is part of another is tested at the covariates' means, which this fit "
            "lost with remove_data(). Test its coefficients with wald_test, or fit it again."
        )
    terms = hypotheses(fit)
    return {
        term.name: free_contrasts(fit, [term]) for term in terms if any(map(term.is_within, terms))
    }


def _level_contrasts(fit: Fit, term: str, labels: Any = None) -> tuple[Array, Array, list[str]]:
    """A factor's effects, the differences between every two of its levels, and their names."""
    factors = {
        prefix + prefix_of(part) + name: terms.categories[name]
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
    levels = factors[term]
    count, remedy = len(levels) * (len(levels) - 1) // 2, "Use marginal_means(...).contrast()"
    limits.require("The number of pairs", count, limits.CONTRASTS, remedy)
    entries = _COPIES * count * (count + len(fit.names))
    limits.require_memory(f"{count:,} pairs", entries, fit.specification.memory_limit, remedy)
    effect = next(own for own in hypotheses(fit) if own.name == term)
    coding = np.zeros((len(levels), len(fit.names)))
    effects = helmert(len(levels)).T @ effect.contrasts[: len(levels) - 1]
    effects -= effects[0].copy()
    coding[:, effect.places(fit)] = np.where(
        abs(effects - effects.round()) > 1e-13, effects, effects.round()
    )
    labels = levels if labels is None else list(labels)
    pairs = list(combinations(range(len(levels)), 2))
    if len(labels) != len(levels):
        raise ValueError(f"factor_labels must name all {len(levels)} levels of {term!r}.")
    contrasts = np.array([coding[b] - coding[a] for a, b in pairs])
    return coding, contrasts, [f"{labels[b]}-{labels[a]}" for a, b in pairs]


def test_pairs(results: Any, term: str, method: Any, alpha: float, labels: Any) -> Any:
    from statsmodels.stats.contrast import MultiCompResult, t_test_multi

    coding, contrasts, names = _level_contrasts(fit_of(results), term, labels)
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    fields = {"contrasts": contrasts, "contrast_labels": names, "term_encoding_matrix": coding}
    return MultiCompResult(result_frame=frame, term=term, **fields)


def test_terms(
    fit: Fit,
    contained: dict[str, Array],
    wald_test: Callable[[Any], Any],
    skip_single: bool,
    extra: list[Any],
    combined: Sequence[str],
) -> Any:
    from statsmodels.stats.contrast import WaldTestResults

    terms = term_constraints(fit)
    every = [(term, contained.get(term, rows)) for term, rows in terms.items()]
    tests = [(term, rows) for term, rows in every if len(rows) > skip_single]
    for part in combined:
        if not any(part in term for term in terms):
            raise ValueError(f"No term contains {part!r}. The terms are {', '.join(terms)}.")
        tests.append((part, np.vstack([rows for term, rows in every if part in term])))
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
