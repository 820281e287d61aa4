"""Which terms give a row the same value whatever rows come with it, found by trying them."""

import copy
from dataclasses import replace

import numpy as np

from .design import Design, Schema
from .expression import Evaluation
from .factors import goes_by_row
from .scope import cut_to_rows
from .terms import Terms, expressions


def _checked(terms: Terms, whole: Evaluation) -> Terms:
    """A factor keeps what it learnt if it then goes by row. np.ones(len(x)) does so without."""
    statistics, bound = dict(terms.statistics), []
    whole = replace(whole, states=copy.deepcopy(terms.transform_state))
    for text, expression in expressions(terms.side, whole.table).items():
        learnt = statistics.get(text, {})
        if expression.is_column or goes_by_row(expression, replace(whole, statistics=learnt)):
            continue
        statistics[text] = {}
        if not (learnt and goes_by_row(expression, replace(whole, statistics={}))):
            bound.append(text)
    return replace(terms, statistics=statistics, sample_bound=bound)


def with_terms_checked(schema: Schema, design: Design) -> Schema:
    if not schema.all_terms:
        return schema
    names = cut_to_rows(schema.scope.names(), design.in_subset)
    whole = Evaluation(design.variable_table(), names, np.arange, {})
    schema = replace(
        schema,
        mean=schema.mean and _checked(schema.mean, whole),
        dispersion=schema.dispersion and _checked(schema.dispersion, whole),
        further_terms={part: _checked(own, whole) for part, own in schema.further_terms.items()},
        slopes={text: _checked(terms, whole) for text, terms in schema.slopes.items()},
    )
    # The labels of a column that only refused terms read, such as ids, need not be kept.
    needed = {
        name
        for terms in schema.all_terms
        for text, expression in expressions(terms.side, whole.table).items()
        for name in expression.columns
        if text not in terms.sample_bound
    }
    types = {name: kind for name, kind in schema.variable_types.items() if name in needed}
    return replace(schema, variable_types=types)
