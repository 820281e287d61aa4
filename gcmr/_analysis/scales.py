"""What a table's numbers measure, in the words that label it."""

import ast
from math import log

from .._fitting.specification import Specification
from .._formula import tokens
from ..marginals import Ordinal
from ..marginals._links import link_name

_LOGS_OF_BASES = {"log": 1.0, "log2": log(2), "log10": log(10)}


def _called(node: ast.AST) -> str | None:
    """The name of a function that is called, such as log for np.log. A method has none."""
    function = getattr(node, "func", None)
    if isinstance(function, ast.Attribute):
        return function.attr if getattr(function.value, "id", None) in ("np", "numpy") else None
    return getattr(function, "id", None)


def _trees(response: Specification) -> list[ast.AST]:
    """Of each part of the response's expression, without any I() around it."""
    schema, trees = response.schema, []
    for text in schema.response_parts:
        if text not in schema.response_variables:
            tree = tokens.as_python(tokens.tokenize(text), schema.response_variables).body
            trees.append(tree.args[0] if _called(tree) == "I" else tree)  # type: ignore[attr-defined]
    return trees


def log_of_base(response: Specification) -> float | None:
    """For a response such as log10(y) with the identity link, the natural log of the base.

    The log of a sum, as in log(y + 1), has none: its differences are no ratios of y.
    """
    trees = _trees(response)
    names = {_called(tree) for tree in trees}
    if len(names) != 1 or link_name(response.marginal.link) != "identity":
        return None
    arguments = [argument for tree in trees for argument in getattr(tree, "args", ())]
    is_shifted = any(isinstance(getattr(each, "op", None), ast.Add | ast.Sub) for each in arguments)
    is_plain = len(arguments) == len(response.schema.response_parts) and not is_shifted
    return _LOGS_OF_BASES.get(str(names.pop())) if is_plain else None


def is_transformed(response: Specification) -> bool:
    """Whether the formula has bent the response's scale, as a log or a root does."""
    nodes = [node for tree in _trees(response) for node in ast.walk(tree)]
    names = set(map(_called, nodes)) - {None, "I", "Q", "round", "rint", "floor", "ceil", "abs"}
    return bool(names) or any(isinstance(node, ast.Pow) for node in nodes)


def ratio_of_mean_part(response: Specification) -> str | None:
    """What exp of a mean coefficient is, or None if it is no ratio."""
    marginal = response.marginal
    base, link = getattr(marginal, "base", marginal), link_name(marginal.link)
    if log_of_base(response):
        return "ratios of geometric means"
    words: str | None
    if link == "log" and base.discrete:
        words = "risk ratios" if base._takes_trials else "rate ratios"
    elif link == "log":
        is_lifetime = base._scale_power and base.support[0] == 0
        words = "ratios of quantiles" if is_lifetime else "ratios of means"
    elif link == "cloglog" and isinstance(marginal, Ordinal):
        words = "inverse hazard ratios"  # a higher category is a later event
    else:
        words = {"logit": "odds ratios", "cloglog": "hazard ratios"}.get(link)
    return words and words + f" of the {base._title} part" * (base is not marginal)
