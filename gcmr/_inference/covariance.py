"""Covariances other than the inverse information: outer products and sandwiches."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._design.design import Design
from .._fitting.estimate import Estimate
from .._fitting.information import derivative
from .._fitting.objective import Objective
from .._prediction.simulation import replicate, require_repeatable
from .._support import messages
from .._support.types import Array
from .._tables import levels
from ..correlations._layout import lag_slots
from ..exceptions import NotApplicableError
from ..likelihoods._method import WarmStart
from .leverage import without_leverage

_KEYWORDS = {
    "nonrobust": (),
    "opg": (),
    "HC0": (),
    "cluster": ("groups", "use_correction", "bias_reduced"),
    "HAC": ("maxlags", "kernel", "use_correction"),
}
_GEE_NAMES: dict[str, tuple[str, dict[str, Any]]] = {
    "naive": ("nonrobust", {}),
    "robust": ("cluster", {"use_correction": False}),
    "bias_reduced": ("cluster", {"bias_reduced": True}),
}
_GROUPS_FOR_GODAMBE = 50  # with fewer, their own scores estimate the variability poorly
_GODAMBE_REPLICATES = 300


def _scores(
    objective: Objective, params: Array, terms: Callable[[Array, WarmStart], Array]
) -> Array:
    warm = WarmStart()
    objective.latent(params)
    return derivative(lambda at: terms(at, warm), objective, params)


@np.errstate(all="ignore")
def row_scores(objective: Objective, params: Array) -> Array:
    """Gradients of the predictive terms: analytic for independent rows, else by differences."""
    if not objective.structure.names:
        return objective.independent_scores(params)
    return _scores(objective, params, objective.row_terms)


def _totals(scores: Array, codes: Array) -> Array:
    return np.column_stack([np.bincount(codes, column) for column in scores.T])


def _cluster_codes(design: Design, groups: Any, table: pd.DataFrame | None) -> Array:
    """From columns of the table, or from values for its rows or for the rows in use."""
    if isinstance(groups, pd.Series | pd.DataFrame):
        is_for_used_rows = groups.index.equals(design.labels)
    else:
        is_for_used_rows = not np.isscalar(groups) and len(groups) == len(design)
    if is_for_used_rows:
        rows = np.arange(len(design))
        parts = levels.id_columns(groups, pd.DataFrame(index=design.labels), rows >= 0)
    else:
        table = pd.DataFrame(index=range(len(design.in_subset))) if table is None else table
        parts, rows = levels.id_columns(groups, table, design.in_subset), design.positions
    for part in parts:
        levels.check(part.iloc[rows], design.labels, are_ids=True)
    return pd.factorize(levels.combined(parts).iloc[rows])[0]


class CovarianceChoice:
    """``cov_type`` and ``cov_kwds``, checked before any time is spent on the fit."""

    def __init__(
        self,
        objective: Objective,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        table: pd.DataFrame | None = None,
    ) -> None:
        choices = [*_KEYWORDS, *_GEE_NAMES]
        kind = {name.lower(): name for name in choices}.get(str(cov_type).lower(), cov_type)
        messages.require_choice("cov_type", kind, choices)
        self.kind, implied = _GEE_NAMES.get(kind, (kind, {}))
        self.keywords = {**implied, **(cov_kwds or {})}
        for keyword in self.keywords.keys() - _KEYWORDS[self.kind]:
            raise ValueError(
                f"cov_kwds has {keyword!r}, but cov_type={self.kind!r} takes "
                f"{', '.join(_KEYWORDS[self.kind]) or 'none'}."
            )
        if objective.method.kind == "composite" and self.kind in ("opg", "HC0"):
            raise NotApplicableError(
                f"cov_type={self.kind!r} needs uncorrelated scores, which pairs do not have. The "
                "default gives Godambe's sandwich."
            )
        if self.kind == "cluster":
            self.clusters = self._clusters(objective, self.keywords.pop("groups", None), table)
            self.keywords = {
                "use_correction": not self.keywords.get("bias_reduced"),
                **self.keywords,
                "n_groups": int(self.clusters.max()) + 1,
            }
        if self.kind == "HAC":
            lags = self.keywords.get("maxlags", int(4 * (len(objective.design) / 100) ** (2 / 9)))
            self.keywords = {
                "kernel": "bartlett",
                **self.keywords,
                "maxlags": messages.require_count("maxlags", lags, 0),
            }
            messages.require_choice("kernel", self.keywords["kernel"], ("bartlett", "uniform"))

    @staticmethod
    def _clusters(objective: Objective, groups: Any, table: pd.DataFrame | None) -> Array:
        design = objective.design
        codes = design.groups if groups is None else _cluster_codes(design, groups, table)
        if codes.min() < 0:
            raise ValueError(
                f"The clusters are missing in {messages.rows(design.labels, codes < 0)}. Fill "
                "them in."
            )
        if codes.max() == 0:
            raise ValueError(
                'cov_type="cluster" needs more than one group: the scores of one sum to zero. Give '
                'groups=, or use cov_type="HAC" for a series.'
            )
        return codes

    def _cluster_scores(self, objective: Objective, params: Array, clusters: Array) -> Array:
        groups = objective.design.groups
        of_group = np.zeros(groups.max() + 1, int)
        of_group[groups] = clusters
        if objective.structure.names and np.array_equal(of_group[groups], clusters):
            return _totals(_scores(objective, params, objective.group_terms), of_group)
        return _totals(row_scores(objective, params), clusters)

    def _long_run(self, objective: Objective, params: Array) -> Array:
        """Newey and West's sum, at true lags: gaps and the joins of groups hold zeros."""
        from statsmodels.stats import sandwich_covariance as sandwich

        design, lags = objective.design, self.keywords["maxlags"]
        steps = design.time
        if np.any(steps % 1):  # on no grid, so each row is one step after the last
            steps = np.argsort(np.lexsort([steps, design.groups]))
        order, slots = lag_slots(steps, design.groups, lags, least_gap=0)
        weights = getattr(sandwich, f"weights_{self.keywords['kernel']}")
        return sandwich.S_hac_simple(
            _totals(row_scores(objective, params)[order], slots), lags, weights
        )

    def _godambe(self, objective: Objective, params: Array) -> tuple[Array, str]:
        groups = objective.design.groups
        if groups.max() + 1 >= _GROUPS_FOR_GODAMBE:
            scores = self._cluster_scores(objective, params, groups)
            return scores.T @ scores, "Godambe (groups)"
        require_repeatable(objective)
        random = np.random.default_rng(objective.method.stream.key)
        copies = (
            objective.with_response(replicate(objective, params, random))
            for _ in range(_GODAMBE_REPLICATES)
        )
        scores = np.array([copy.evaluate(params, WarmStart())[1] for copy in copies])
        return scores.T @ scores / len(scores), "Godambe (simulated)"

    def _variability(self, objective: Objective, params: Array) -> tuple[Array, str]:
        """The variance of the score."""
        if self.kind == "nonrobust":
            return self._godambe(objective, params)
        if self.kind == "HAC":
            return self._long_run(objective, params), self.kind
        if self.kind == "cluster":
            scores = self.scores = self._cluster_scores(objective, params, self.clusters)
        else:
            scores = row_scores(objective, params)
        return scores.T @ scores, self.kind

    @np.errstate(all="ignore")
    def compute(self, objective: Objective, estimate: Estimate) -> tuple[Array, str, float]:
        """The covariance, its name, and the effective number of parameters."""
        n = len(objective.design)
        k = float(estimate.is_free.sum())
        bread = estimate.cov
        is_composite = objective.method.kind == "composite"
        if self.kind == "nonrobust" and not is_composite:
            return bread, self.kind, k
        meat, name = self._variability(objective, estimate.params)
        if self.kind == "opg":
            usable = np.ix_(*[estimate.is_free & ~estimate.on_boundary] * 2)
            cov = np.zeros_like(meat)
            scale = np.outer(*[meat[usable].diagonal() ** -0.5] * 2)
            cov[usable] = scale * np.linalg.inv(scale * meat[usable])
            return cov, name, k
        cov = bread @ meat @ bread
        if self.keywords.get("bias_reduced"):
            influences = without_leverage(objective, estimate, self.clusters, self.scores @ bread)
            cov, name = influences.T @ influences, "cluster (bias reduced)"
        if self.keywords.get("use_correction"):
            count = self.keywords.get("n_groups")
            cov *= count / (count - 1) * (n - 1) / (n - k) if count else n / (n - k)
        return cov, name, float(np.vdot(meat, bread)) if is_composite else k
