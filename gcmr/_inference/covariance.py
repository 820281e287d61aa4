"""Covariances other than the inverse information: outer products, sandwiches and Kenward-Roger."""

from typing import Any

import numpy as np
import pandas as pd

from .._design.checks import require_constant_weights
from .._fitting.compatibility import require
from .._fitting.estimate import Estimate
from .._fitting.fit import Fit
from .._fitting.objective import Objective
from .._fitting.specification import Specification
from .._planning import sizes
from .._prediction.simulation import repeatable, replicate
from .._structures.layout import crossed_codes, lag_slots
from .._support import limits, messages
from .._support.designs import totals
from .._support.types import Array
from ..exceptions import AccuracyWarning
from ..likelihoods._method import WarmStart
from . import kenward_roger
from .clusters import Clusters, read_clusters, read_survey
from .leverage import without_leverage
from .scores import ROUGH, needs_row_scores, row_scores, set_scores

_KEYWORDS = {
    "nonrobust": (),
    "kenward-roger": (),
    "unconditional": (),
    "opg": (),
    "HC0": (),
    "cluster": ("groups", "use_correction", "bias_reduced", "strata"),
    "HAC": ("maxlags", "kernel", "use_correction"),
}
_GEE_NAMES: dict[str, tuple[str, dict[str, Any]]] = {
    "naive": ("nonrobust", {}),
    "robust": ("cluster", {"use_correction": False}),
    "bias_reduced": ("cluster", {"bias_reduced": True}),
}
_FEW_STRETCHES = 10
_GODAMBE_REPLICATES = 300
_BY_ROW = ("opg", "HC0", "HAC")


def _without_negative_variances(cov: Array) -> Array:
    """A multiway sandwich is a difference. Cameron, Gelbach and Miller (2011), section 2.3."""
    if not (cov.diagonal() < 0).any():
        return cov
    messages.warn(
        "Clustering in several ways gave a negative variance, as it can with few clusters, so the "
        "negative eigenvalues are set to zero. Cluster in the way with the most dependence alone.",
        AccuracyWarning,
    )
    scale = np.sqrt(abs(cov.diagonal())) + 1e-300
    values, axes = np.linalg.eigh(cov / scale / scale[:, None])
    return (axes * np.maximum(values, 0)) @ axes.T * scale * scale[:, None]


class CovarianceChoice:
    """``cov_type`` and ``cov_kwds``, checked before any time is spent on the fit."""

    def __init__(
        self,
        specification: Specification,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
        table: pd.DataFrame | None = None,
        reml: bool = False,
    ) -> None:
        self.specification, objective = specification, specification.objective()
        choices = [*_KEYWORDS, *_GEE_NAMES]
        kind = {name.lower(): name for name in choices}.get(str(cov_type).lower(), cov_type)
        messages.require_choice("cov_type", kind, choices)
        self.kind, implied = _GEE_NAMES.get(kind, (kind, {}))
        self.keywords = {**implied, **(cov_kwds or {})}
        if self.kind == "nonrobust" and specification.is_survey:
            self.kind = "cluster"
        for keyword in self.keywords.keys() - _KEYWORDS[self.kind]:
            raise ValueError(
                f"cov_kwds has {keyword!r}, but cov_type={self.kind!r} takes "
                f"{', '.join(_KEYWORDS[self.kind]) or 'none'}."
            )
        if self.kind in ("opg", "HC0"):
            require(f"cov_type={self.kind!r}", specification)
        if self.kind == "unconditional":
            require("smooths", specification)
        if self.kind == "kenward-roger":
            require("cov_type='kenward-roger'", specification, is_restricted=reml)
            kenward_roger.require_memory(objective)
        self.cov_slopes: Array | None = None
        self._rows: Array | None = None
        self.clusters: list[Clusters] = []
        design = specification.design
        if self.kind == "cluster" and (specification.is_survey or "strata" in self.keywords):
            self._prepare_survey(table)
        elif self.kind == "cluster":
            self.clusters = read_clusters(design, self.keywords.pop("groups", None), table)
            self.keywords = {
                "use_correction": not self.keywords.get("bias_reduced"),
                **self.keywords,
                "n_groups": min(each.count for each in self.clusters),
            }
        if self.kind == "HAC":
            self._prepare_lags()
        self.is_sandwich = self.kind != "nonrobust" or objective.method.kind == "composite"
        if self.is_sandwich and self.kind == "nonrobust":
            self._prepare_godambe()
        by_row = (needs_row_scores(objective, self._own(each)) for each in self.clusters)
        if self.kind in _BY_ROW or any(by_row):
            require("row terms", specification)

    def _default_units(self, table: pd.DataFrame | None) -> Any:
        """The model's groups, or its rows if nothing links them."""
        specification, schema = self.specification, self.specification.schema
        names = schema.keywords.get("groups") or list(schema.series_columns)
        if (
            names
            and table is not None
            and np.array_equal(specification.design.groups, specification.design.series)
        ):
            return names
        if schema.n_groups > 1 or not specification._structure.is_noise:
            return specification.design.groups
        return np.arange(len(specification.design.in_subset))

    def _prepare_survey(self, table: pd.DataFrame | None) -> None:
        require("strata", self.specification)
        if self.keywords.get("bias_reduced"):
            raise ValueError("A survey's errors have no bias_reduced form. Leave that out.")
        units, strata = (self.keywords.pop(key, None) for key in ("groups", "strata"))
        are_groups = units is None  # of the model, which several columns may name together
        units = self._default_units(table) if are_groups else units
        survey = read_survey(self.specification.design, units, strata, table, are_groups)
        self.clusters = [survey]
        assert survey.strata is not None
        n_strata = int(survey.strata.max()) + 1
        counts = {"n_groups": survey.count, "n_strata": n_strata, "df": survey.design_df}
        self.keywords = {"use_correction": False, **counts}

    def _prepare_lags(self) -> None:
        design = self.specification.design
        if not self.specification.is_survey:
            require_constant_weights(design, design.groups)
        lags = self.keywords.get("maxlags", int(4 * (design.sample_size / 100) ** (2 / 9)))
        lags = messages.require_count("maxlags", lags, 0)
        limits.require("maxlags", lags, limits.HAC_LAGS, 'Use cov_type="cluster" for whole series')
        self.keywords = {"kernel": "bartlett", **self.keywords, "maxlags": lags}
        messages.require_choice("kernel", self.keywords["kernel"], ("bartlett", "uniform"))
        steps, series = design.time, design.series
        if crossed_codes(series, steps).max() + 1 < len(design):
            series = crossed_codes(series, design.groups)
        if np.any(steps % 1):  # on no grid, so each time is one step after the last
            steps = crossed_codes(series, steps)
        self.order, self.slots = lag_slots(steps, series, lags, least_gap=0)
        n_times = np.bincount(series[self.order][np.diff(self.slots, prepend=-1) > 0])
        n_stretches = np.maximum(n_times / (lags + 1), n_times > 0).sum()
        if n_times.sum() < len(design) and n_stretches < _FEW_STRETCHES:
            messages.warn(
                f"HAC errors add up the rows of each time, and with only {n_times.sum()} times "
                'they are far too small. Name the series with groups=, or use cov_type="cluster".',
                AccuracyWarning,
            )

    def _prepare_godambe(self) -> None:
        design = self.specification.design
        groups = Clusters.of(design, design.groups)
        if groups.count >= sizes.GROUPS_FOR_GODAMBE:
            self.clusters = [groups]
        else:
            repeatable(self.specification)

    def _own(self, clusters: Clusters) -> Array:
        """Their codes for the rows of the objective."""
        return clusters.codes[self.specification.origin]

    def _scores_by_row(self, objective: Objective, params: Array) -> Array:
        if self._rows is None:
            self._rows = row_scores(objective, params, ROUGH)
        return self._rows

    def _cluster_scores(self, objective: Objective, params: Array, clusters: Clusters) -> Array:
        """Scaled so that their outer products count the copies."""
        own = self._own(clusters)
        weights = objective.weights / clusters.copies[own]
        if needs_row_scores(objective, own):
            scores = totals(weights[:, None] * self._scores_by_row(objective, params), own)
        else:
            scores = set_scores(objective, params, own, weights)
        if clusters.strata is None:
            return scores * np.sqrt(clusters.copies)[:, None]
        scores = np.pad(scores, [(0, len(clusters.strata) - len(scores)), (0, 0)])
        counts = np.bincount(clusters.strata)[clusters.strata, None]
        scores -= totals(scores, clusters.strata)[clusters.strata] / counts
        return scores * np.sqrt(counts / (counts - 1))

    def _row_scores(self, objective: Objective, params: Array) -> Array:
        """Of all the responses of each row, scaled likewise."""
        power = 1 if self.specification.is_survey else 0.5
        scores = self._scores_by_row(objective, params) * objective.weight_column**power
        return scores if len(objective.margins) == 1 else totals(scores, self.specification.origin)

    def _long_run(self, objective: Objective, params: Array) -> Array:
        """Newey and West's sum, at true lags: gaps and the joins of series hold zeros."""
        from statsmodels.stats import sandwich_covariance as sandwich

        weights = getattr(sandwich, f"weights_{self.keywords['kernel']}")
        by_time = totals(self._row_scores(objective, params)[self.order], self.slots)
        return sandwich.S_hac_simple(by_time, self.keywords["maxlags"], weights)

    def _simulated_variability(self, params: Array) -> Array:
        objective = repeatable(self.specification)
        random = np.random.default_rng(objective.method.stream.key)
        copies = (
            objective.with_responses(replicate(objective, params, random))
            for _ in range(_GODAMBE_REPLICATES)
        )
        scores = np.array([copy.evaluate(params, WarmStart())[1] for copy in copies])
        return scores.T @ scores / len(scores)

    def _correction(self, objective: Objective, estimate: Estimate, count: int | None) -> float:
        n, k = objective.sample_size, estimate.shares.sum()
        if not self.keywords.get("use_correction"):
            return 1.0
        return count / (count - 1) * (n - 1) / (n - k) if count else n / (n - k)

    def _clustered(self, objective: Objective, estimate: Estimate) -> tuple[Array, Array]:
        """The covariance, and the variance of the score."""
        cov, meat = np.zeros((2, *estimate.cov.shape))
        for clusters in self.clusters:
            scores = self._cluster_scores(objective, estimate.params, clusters)
            influences = scores @ estimate.cov
            if self.keywords.get("bias_reduced"):
                own = self._own(clusters), clusters.copies
                influences = without_leverage(objective, estimate, *own, influences)
            factor = clusters.sign * self._correction(objective, estimate, clusters.count)
            cov += factor * influences.T @ influences
            meat += clusters.sign * scores.T @ scores
        return _without_negative_variances(cov), meat

    def _sandwich(self, objective: Objective, estimate: Estimate) -> tuple[Array, Array]:
        """The covariance, and the variance of the score."""
        if self.clusters:
            return self._clustered(objective, estimate)
        if self.kind == "nonrobust":
            meat = self._simulated_variability(estimate.params)
        elif self.kind == "HAC":
            meat = self._long_run(objective, estimate.params)
        else:
            scores = self._row_scores(objective, estimate.params)
            meat = scores.T @ scores
        if self.kind == "opg":
            usable = np.ix_(*[estimate.is_free & ~estimate.on_boundary] * 2)
            cov, meat = np.zeros_like(meat), meat + np.diag(estimate.weights)
            scale = np.outer(*[meat[usable].diagonal() ** -0.5] * 2)
            cov[usable] = scale * np.linalg.inv(scale * meat[usable])
            return cov, meat
        correction = self._correction(objective, estimate, None)
        return correction * estimate.cov @ meat @ estimate.cov, meat

    @property
    def _name(self) -> str:
        if self.kind == "nonrobust" and self.is_sandwich:
            return f"Godambe ({'groups' if self.clusters else 'simulated'})"
        if "df" in self.keywords:
            return "survey"
        return "cluster (bias reduced)" if self.keywords.get("bias_reduced") else self.kind

    @np.errstate(all="ignore")
    def compute(self, objective: Objective, estimate: Estimate) -> tuple[Array, str, float]:
        """The covariance, its name, and the effective number of parameters."""
        k = float(estimate.shares.sum())
        if self.kind == "kenward-roger":
            cov, self.cov_slopes = kenward_roger.adjusted(objective, estimate)
            return cov, self._name, k
        if self.kind == "unconditional" and estimate.smoothing:
            return estimate.unconditional(estimate.cov), self._name, k
        if not self.is_sandwich:
            return estimate.cov, self._name, k
        cov, meat = self._sandwich(objective, estimate)
        if estimate.smoothing and self.kind != "opg":  # the prior's part of a posterior covariance
            cov = cov + estimate.smoothing.penalty.curvature(estimate.cov)
        is_composite = objective.method.kind == "composite"
        return cov, self._name, float(np.vdot(meat, estimate.cov)) if is_composite else k


def cov_of_type(fit: Fit, cov_type: str) -> Array:
    """What the same fit would have with another ``cov_type``."""
    choice = CovarianceChoice(fit.specification, cov_type, reml=fit.estimate.is_restricted)
    return choice.compute(fit.objective, fit.estimate)[0]
