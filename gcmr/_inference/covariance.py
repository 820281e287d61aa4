"""Covariances other than the inverse information: outer products and sandwiches."""

from typing import Any

import numpy as np
import pandas as pd

from .._design.checks import require_constant_weights
from .._design.design import Design
from .._fitting.estimate import Estimate
from .._fitting.objective import Objective
from .._fitting.specification import Specification
from .._prediction.simulation import replicate, require_repeatable
from .._support import messages
from .._support.types import Array
from .._tables import levels
from ..correlations._layout import crossed_codes, lag_slots
from ..exceptions import NotApplicableError
from ..likelihoods._method import WarmStart
from .leverage import without_leverage
from .scores import cluster_scores, sandwich_scores, totals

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
        specification: Specification,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        table: pd.DataFrame | None = None,
    ) -> None:
        self.specification, objective = specification, specification.objective()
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
            self.clusters = self._clusters(self.keywords.pop("groups", None), table)
            self.copies = self._copies(self.clusters)
            self.keywords = {
                "use_correction": not self.keywords.get("bias_reduced"),
                **self.keywords,
                "n_groups": round(self.copies.sum()),
            }
        if self.kind == "HAC":
            lags = self.keywords.get(
                "maxlags", int(4 * (len(specification.design) / 100) ** (2 / 9))
            )
            self.keywords = {
                "kernel": "bartlett",
                **self.keywords,
                "maxlags": messages.require_count("maxlags", lags, 0),
            }
            messages.require_choice("kernel", self.keywords["kernel"], ("bartlett", "uniform"))

    def _clusters(self, groups: Any, table: pd.DataFrame | None) -> Array:
        design = self.specification.design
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

    def _copies(self, clusters: Array) -> Array:
        """How often each cluster occurs: by its weight if it is one of the model's groups."""
        design = self.specification.design
        copies = np.ones(clusters.max() + 1)
        if (
            design.weights is not None
            and crossed_codes(clusters, design.groups, design.weights).max()
            == clusters.max()
            == design.groups.max()
        ):
            copies[clusters] = design.weights
        return copies

    def _cluster_scores(self, objective: Objective, params: Array, clusters: Array) -> Array:
        """Scaled so that their outer products count the copies."""
        copies, own = self._copies(clusters), clusters[self.specification.origin]
        weights = 1.0 if objective.method.weights is None else objective.weights / copies[own]
        return cluster_scores(objective, params, own, weights) * np.sqrt(copies)[:, None]

    def _row_scores(self, objective: Objective, params: Array) -> Array:
        """Of all the responses of each row, scaled likewise."""
        scores = sandwich_scores(objective, params) * np.sqrt(
            np.reshape(objective.weights, (-1, 1))
        )
        return scores if len(objective.margins) == 1 else totals(scores, self.specification.origin)

    def _long_run(self, objective: Objective, params: Array) -> Array:
        """Newey and West's sum, at true lags: gaps and the joins of groups hold zeros."""
        from statsmodels.stats import sandwich_covariance as sandwich

        design, lags = self.specification.design, self.keywords["maxlags"]
        require_constant_weights(design, design.groups)
        steps = design.time
        if np.any(steps % 1):  # on no grid, so each row is one step after the last
            steps = np.argsort(np.lexsort([steps, design.groups]))
        order, slots = lag_slots(steps, design.groups, lags, least_gap=0)
        weights = getattr(sandwich, f"weights_{self.keywords['kernel']}")
        return sandwich.S_hac_simple(
            totals(self._row_scores(objective, params)[order], slots), lags, weights
        )

    def _godambe(self, objective: Objective, params: Array) -> tuple[Array, str]:
        groups = self.specification.design.groups
        if groups.max() + 1 >= _GROUPS_FOR_GODAMBE:
            scores = self._cluster_scores(objective, params, groups)
            return scores.T @ scores, "Godambe (groups)"
        objective = self.specification.repeated().objective()
        require_repeatable(objective)
        random = np.random.default_rng(objective.method.stream.key)
        copies = (
            objective.with_responses(replicate(objective, params, random))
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
            scores = self._row_scores(objective, params)
        return scores.T @ scores, self.kind

    @np.errstate(all="ignore")
    def compute(self, objective: Objective, estimate: Estimate) -> tuple[Array, str, float]:
        """The covariance, its name, and the effective number of parameters."""
        n = len(objective.layout) * np.mean(objective.weights)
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
            own = self.clusters[self.specification.origin]
            influences = without_leverage(
                objective, estimate, own, self.copies, self.scores @ bread
            )
            cov, name = influences.T @ influences, "cluster (bias reduced)"
        if self.keywords.get("use_correction"):
            count = self.keywords.get("n_groups")
            cov *= count / (count - 1) * (n - 1) / (n - k) if count else n / (n - k)
        return cov, name, float(np.vdot(meat, bread)) if is_composite else k
