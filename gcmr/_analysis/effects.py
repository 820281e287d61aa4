"""The table of a term's predicted effects, with intervals that may allow for the parameters."""

import numpy as np
import pandas as pd
from scipy import special

from .._fitting.fit import Fit
from .._fitting.information import difference
from .._gaussian.intervals import log_phi
from .._inference.profile_search import ProfileSearch
from .._prediction.effects import effects_given, least_changes
from .._prediction.terms import Term, terms_named
from .._structures.sums import VANISHED
from .._support import messages
from .._support.confidence import normal_quantile, t_quantile
from .._support.types import Array
from .._tables import levels
from ..marginals._continuous import is_linear_gaussian

_STEP = 0.02  # standard errors
_LEAST_DF = 5.0
_NOTICEABLY_WIDER = 1.03


class _Effects:
    """Of one of the terms that go by a name, at any parameters."""

    def __init__(self, fit: Fit, name: str, at: int, response: str, scale: str) -> None:
        self.fit, self.name, self.at, self.response, self.scale = fit, name, at, response, scale

    def given(self, params: Array, reach: float | None) -> tuple[list[str], Array, Array]:
        self.fit.objective.check(params)
        moved = self.fit.at(params)
        return effects_given(
            terms_named(moved, self.name)[self.at], self.response, self.scale, reach
        )

    def widened(self, values: Array, variances: Array, floor: Array | None, alpha: float) -> Array:
        """Ends that allow for the estimates' errors, to first order (Kass and Steffey 1989).

        The effects' own variance is uncertain too. It takes its mean among the positive values, and
        gives the degrees of freedom of a t. Ends that have a ``floor`` widen on a log scale.
        """

        def moments(params: Array) -> Array:
            _, found, own = self.given(params, None)
            return np.array([found[0], own])

        fit, centre, spread = (
            self.fit,
            np.array([values[0], variances]),
            np.zeros((2, len(variances))),
        )
        for axis in fit.linear(np.eye(len(fit.params))[fit.has_error]).roots.T:
            step = np.zeros(len(fit.params))
            step[fit.has_error] = _STEP * axis
            spread += (difference(moments, fit.params, step, centre) / _STEP) ** 2
        ratio = variances / np.sqrt(spread[1] + 1e-300)
        growth = 1 + np.exp(log_phi(ratio) - special.log_ndtr(ratio)) / ratio
        df = np.maximum(2 * (growth * ratio) ** 2, _LEAST_DF)
        reach = normal_quantile(alpha)
        ends, sides = values[[0, 2, 3]], np.array([[-1], [1]])
        if floor is not None:
            ends, spread[0] = (
                np.log(np.maximum(ends - floor, 1e-300)),
                spread[0] / (ends[0] - floor) ** 2,
            )
        within = (ends[1:] - ends[0]) * np.sqrt(growth) * t_quantile(alpha, df) / reach
        ends = ends[0] + sides * np.sqrt(np.nan_to_num(within) ** 2 + reach**2 * spread[0])
        return ends if floor is None else floor + np.exp(ends)

    def off_the_boundary(self, index: int, alpha: float) -> Array:
        """For a term that has vanished: the ends where its share's profile has fallen by a half."""
        search = ProfileSearch(self.fit, index)
        end = search.end(1.0, 1)
        node = min(search.nodes, key=lambda each: abs(each.at - end.at))
        return self.given(node.start.params, normal_quantile(alpha))[1][2:]


def _vanished(fit: Fit, term: Term) -> int | None:
    """The term's share among the parameters, if that is on the boundary and has a profile."""
    has_profile = fit.method.kind != "composite" and not fit.specification.is_survey
    own = (name for name in fit.names if name.partition("[")[0] == f"corr.{term.name}")
    found = [at for at in map(fit.index, own) if fit.estimate.on_boundary[at]]
    is_gone = term.share < VANISHED and term.slopes is None and fit.estimate.converged
    return found[0] if found and is_gone and has_profile else None


def _frame(effects: _Effects, term: Term, alpha: float, is_uncertain: bool | None) -> pd.DataFrame:
    fit = effects.fit
    names, values, variances = effects_given(
        term, effects.response, effects.scale, normal_quantile(alpha)
    )
    floor = least_changes(term, effects.response) if names == ["mean"] else None
    if is_uncertain is None or is_uncertain:
        if (index := _vanished(fit, term)) is not None:
            ends = effects.off_the_boundary(index, alpha)
        elif np.isfinite(fit.cov).all():
            ends = effects.widened(values, variances, floor, alpha)
        else:
            ends = np.full_like(values[2:], np.nan)
        is_slight = np.all(ends[1] - ends[0] < _NOTICEABLY_WIDER * (values[3] - values[2]))
        values[2:] = values[2:] if is_uncertain is None and is_slight else ends
    frame = pd.DataFrame(values.T, columns=["estimate", "std err", "lower", "upper"])
    labels = levels.as_index(term.labels).repeat(len(names))
    return frame.assign(level=labels, effect=names * len(term.labels))


@np.errstate(all="ignore")
def predicted_effects(
    fit: Fit, name: str, scale: str, alpha: float, response: str | None, is_uncertain: bool | None
) -> pd.DataFrame:
    fit.require("predicted_effects")
    messages.require_choice("scale", scale, ("latent", "response"))
    messages.require_level(alpha)
    response, terms = fit.specification.response_name(response), terms_named(fit, name)
    if is_uncertain is None and fit.specification.design.is_of_old_file:  # it keeps its numbers
        is_uncertain = not is_linear_gaussian(fit.specification.responses[response].marginal)
    frames = [
        _frame(_Effects(fit, name, at, response, scale), term, alpha, is_uncertain)
        for at, term in enumerate(terms)
    ]
    frame = pd.concat(frames, ignore_index=True)
    if len(terms) > 1 and frame.duplicated(["level", "effect"]).any():
        frame["effect"] = np.repeat([term.name for term in terms], len(frame) // len(terms))
    order = levels.match(frame["level"], levels.in_order(frame["level"]))
    frame = frame.iloc[np.argsort(order, kind="stable")].infer_objects()
    label = "latent scale" if scale == "latent" else None
    return frame.set_index(["level", "effect"]).rename_axis(columns=label)
