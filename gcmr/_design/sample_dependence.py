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
    return schema.with_terms(lambda terms: _checked(terms, whole))
