"""Each named ``cov_type``: its keywords, and the covariance that it gives."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .._design.checks import require_constant_weights
from .._fitting.compatibility import require
from .._fitting.equations import models_the_mean, solve_equations
from .._fitting.fit import MODEL_BASED
from .._fitting.objective import Objective
from .._fitting.run import Errors
from .._fitting.specification import Specification
from .._planning import sizes
from .._prediction.simulation import repeatable, replicate
from .._structures.layout import crossed_codes, lag_slots
from .._support import limits, messages
from .._support.designs import inverse_within, totals
from .._support.types import Array
from ..exceptions import AccuracyWarning, DomainError, NotApplicableError
from ..likelihoods._method import WarmStart
from . import kenward_roger
from .clusters import Clusters, read_clusters, read_survey
from .influences import EquationInfluences, Influences
from .partitions import (
    BY_ROW,
    CLUSTER,
    SERIAL,
    SPATIAL,
    Partitions,
    default_clusters,
    suited_partitions,
)
from .sandwich import bounded, corrected_sandwich, prior_part
from .scores import needs_row_scores
from .small_sample import has_few_levels, small_sample_errors

_KEYWORDS = {
    "auto": (),
    "nonrobust": (),
    "small-sample": (),
    "kenward-roger": (),
    "unconditional": (),
    "opg": (),
    "sandwich": (),
    "HC0": (),
    "cluster": ("groups", "use_correction", "bias_reduced", "strata"),
    "HAC": ("maxlags", "kernel", "use_correction"),
}
_GEE_NAMES: dict[str, tuple[str, dict[str, Any]]] = {
    "naive": ("nonrobust", {}),
    "robust": ("cluster", {"use_correction": False}),
    "bias_reduced": ("cluster", {"bias_reduced": True}),
}
_QUASI, _SIMULATED, _BOUNDED = "quasi-likelihood", "Godambe (simulated)", " (bounded)"
_SUITED = (BY_ROW, SERIAL, SPATIAL, _QUASI, _SIMULATED, "Godambe (groups)")
# The further names that a fit can report, each of which can be given back.
_REPORTED: dict[str, tuple[str, dict[str, Any]]] = {
    "cluster (plain)": ("cluster", {"bias_reduced": False}),
    "cluster (bias reduced)": ("cluster", {"bias_reduced": True}),
    "survey": ("cluster", {"strata": None}),
    **dict.fromkeys(_SUITED, ("sandwich", {})),
    **{name + _BOUNDED: ("sandwich", {}) for name in (CLUSTER, BY_ROW, SERIAL, SPATIAL)},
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
        cov_type: str,
        cov_kwds: dict[str, Any] | None = None,
        table: pd.DataFrame | None = None,
        reml: bool = False,
    ) -> None:
        self.specification, objective = specification, specification.objective()
        aliases, choices = _GEE_NAMES | _REPORTED, [*_KEYWORDS, *_GEE_NAMES]
        by_lower = {name.lower(): name for name in (*choices, *_REPORTED)}
        self.asked = by_lower.get(str(cov_type).lower(), cov_type)
        if not (isinstance(self.asked, str) and self.asked in _REPORTED):
            messages.require_choice("cov_type", self.asked, choices)
        self.kind, implied = aliases.get(self.asked, (self.asked, {}))
        self.trusts_model = self.kind in MODEL_BASED
        self.keywords = {**implied, **(cov_kwds or {})}
        if self.kind in ("auto", "nonrobust", "sandwich") and specification.is_survey:
            self.kind = "cluster"
        for keyword in self.keywords.keys() - _KEYWORDS[self.kind]:
            raise ValueError(
                f"cov_kwds has {keyword!r}, but cov_type={self.kind!r} takes "
                f"{', '.join(_KEYWORDS[self.kind]) or 'none'}."
            )
        if self.kind in ("opg", "HC0", "small-sample"):
            require(f"cov_type={self.kind!r}", specification)
        if self.kind == "unconditional":
            require("smooths", specification)
        if self.kind == "kenward-roger":
            require("cov_type='kenward-roger'", specification, is_restricted=reml)
            kenward_roger.require_memory(objective)
        self.clusters: list[Clusters] = []
        self.partitions: Partitions | None = None  # of a sandwich that is corrected for leverage
        if self.kind == "cluster" and (specification.is_survey or "strata" in self.keywords):
            self._prepare_survey(table)
        elif self.kind == "cluster":
            self._prepare_clusters(table)
        if self.kind == "HAC":
            self._prepare_lags()
        self.is_composite = objective.method.kind == "composite"
        if self.is_composite and self.kind in ("auto", "nonrobust", "sandwich"):
            self._prepare_godambe()
        by_row = (needs_row_scores(objective, self._own(each)) for each in self.clusters)
        if self.kind in _BY_ROW or any(by_row):
            require("row terms", specification)

    def _prepare_clusters(self, table: pd.DataFrame | None) -> None:
        groups, design = self.keywords.pop("groups", None), self.specification.design
        is_corrected = not self.keywords
        if is_corrected and groups is None:
            self.partitions = default_clusters(self.specification)
        if self.partitions is None:
            self.clusters = read_clusters(design, groups, table)
        if is_corrected:
            self.partitions = self.partitions or Partitions(CLUSTER, self.clusters)
            return
        self.keywords = {
            "use_correction": not self.keywords.get("bias_reduced"),
            **self.keywords,
            "n_groups": min(each.count for each in self.clusters),
        }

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

    def _cluster_scores(self, source: Influences, clusters: Clusters) -> Array:
        """Of one copy of each cluster. A survey's are taken from the means of their strata."""
        own = self._own(clusters)
        scores = source.of_clusters(own, source.objective.weights / clusters.copies[own])
        if clusters.strata is None:
            return scores
        scores = np.pad(scores, [(0, len(clusters.strata) - len(scores)), (0, 0)])
        counts = np.bincount(clusters.strata)[clusters.strata, None]
        scores -= totals(scores, clusters.strata)[clusters.strata] / counts
        return scores * np.sqrt(counts / (counts - 1))

    def _row_scores(self, source: Influences) -> Array:
        """Of all the responses of each row, scaled so that their products count the copies."""
        objective, power = source.objective, 1 if self.specification.is_survey else 0.5
        scores = source.by_row * objective.weight_column**power
        return scores if len(objective.margins) == 1 else totals(scores, self.specification.origin)

    def _long_run(self, source: Influences) -> Array:
        """Newey and West's sum, at true lags: gaps and the joins of series hold zeros."""
        from statsmodels.stats import sandwich_covariance as sandwich

        weights = getattr(sandwich, f"weights_{self.keywords['kernel']}")
        by_time = totals(self._row_scores(source)[self.order], self.slots)
        return sandwich.S_hac_simple(by_time, self.keywords["maxlags"], weights)

    def _simulated_variance(self, params: Array, score: Callable[[Objective], Array]) -> Array:
        """That of a score, over tables that are drawn from the model."""
        objective = repeatable(self.specification)
        random = np.random.default_rng(objective.method.stream.key)
        copies = (
            objective.with_responses(replicate(objective, params, random))
            for _ in range(_GODAMBE_REPLICATES)
        )
        scores = np.array(list(map(score, copies)))
        return scores.T @ scores / len(scores)

    def _correction(self, source: Influences, count: int | None) -> float:
        n, k = source.objective.sample_size, source.estimate.shares.sum()
        if not self.keywords.get("use_correction"):
            return 1.0
        return count / (count - 1) * (n - 1) / (n - k) if count else n / (n - k)

    def _clustered(self, source: Influences) -> tuple[Array, Array]:
        """The covariance, and the variance of the score."""
        cov, meat = np.zeros((2, *source.bread.shape))
        for clusters in self.clusters:
            scores = self._cluster_scores(source, clusters)
            influences, copies = scores @ source.bread, clusters.copies
            if self.keywords.get("bias_reduced"):
                found = source.leverage.corrected(influences, self._own(clusters), copies, 1.0)
                if found.unseen.any():
                    raise NotApplicableError(
                        "A coefficient rests on one cluster alone, whose leverage is then 1. Drop "
                        'that term, or use cov_type="cluster" without bias_reduced.'
                    )
                influences = found.influences
            factor = clusters.weight * self._correction(source, clusters.count)
            cov += factor * influences.T * copies @ influences
            meat += clusters.weight * scores.T * copies @ scores
        return _without_negative_variances(cov), meat

    def _plain_sandwich(self, source: Influences) -> tuple[Array, Array]:
        """The covariance, and the variance of the score."""
        if self.kind == "HAC":
            meat = self._long_run(source)
        elif self.kind in _BY_ROW:
            scores = self._row_scores(source)
            meat = scores.T @ scores
        elif self.clusters:
            return self._clustered(source)
        else:
            meat = self._simulated_variance(
                source.params, lambda copy: copy.evaluate(source.params, WarmStart())[1]
            )
        if self.kind == "opg":
            return inverse_within(meat + np.diag(source.estimate.weights), source.has_error), meat
        return self._correction(source, None) * source.bread.T @ meat @ source.bread, meat

    @property
    def _plain_name(self) -> str:
        if self.kind in ("auto", "nonrobust", "sandwich"):
            return f"Godambe ({'groups' if self.clusters else 'simulated'})"
        if self.kind != "cluster" or "df" in self.keywords:
            return "survey" if "df" in self.keywords else self.kind
        if self.keywords.get("bias_reduced"):
            return "cluster (bias reduced)"
        return "cluster (plain)" if self.keywords["use_correction"] else "robust"

    def _plain(self, source: Influences) -> Errors:
        cov, meat = self._plain_sandwich(source)
        if self.kind != "opg":
            cov = cov + prior_part(source)
        count = float(np.vdot(meat, source.estimate.cov)) if self.is_composite else None
        return Errors(cov, self._plain_name, self.keywords, n_parameters=count)

    def _corrected(self, source: Influences, partitions: Partitions, is_bounded: bool) -> Errors:
        whole = corrected_sandwich(self.specification, source, partitions)
        is_multiway, name = any(each.weight < 0 for each in partitions.clusters), partitions.name
        found = whole
        if (is_bounded or is_multiway) and np.isfinite(whole.cov + source.model_cov).all():
            found = bounded(whole, source.model_cov, source.slopes.reads)
        if found is not whole and not is_multiway:  # a difference of sandwiches is always bounded
            name += _BOUNDED
        cov = source.estimate.unconditional(_without_negative_variances(found.cov))
        count = None
        if self.is_composite and not isinstance(source, EquationInfluences):
            count = float(np.vdot(inverse_within(source.estimate.cov, source.has_error), cov))
        keywords = {"n_groups": min(each.count for each in partitions.clusters)}
        return Errors(cov, name, keywords if name.startswith(CLUSTER) else {}, found.noise, count)

    def scaled(self, source: Influences) -> Errors:
        """For rows that no sandwich serves: the working model's covariance, with a free scale."""
        objective = source.objective
        if not isinstance(source, EquationInfluences):
            if not models_the_mean(objective):
                raise NotApplicableError(
                    f"cov_type={self.asked!r} rests here on Pearson residuals, which need a mean "
                    'part that gives the mean of an uncensored response. Use cov_type="auto".'
                )
            cov = solve_equations(objective, source.estimate).bread + source.beyond_mean
        elif source.solution.residuals is not None:
            cov = source.model_cov
        else:
            influences = source.solution.independent_influences
            meat = self._simulated_variance(
                source.params, lambda copy: influences(copy).sum(axis=0)
            )
            return Errors(source.with_mean_cov(meat) + prior_part(source), _SIMULATED)
        noise = None
        if has_few_levels(self.specification, objective, source.estimate):
            with suppress(DomainError, NotApplicableError):
                noise = small_sample_errors(objective, source.estimate).noise
        return Errors(source.estimate.unconditional(cov), _QUASI, noise=noise)

    def suited(self, source: Influences, is_bounded: bool) -> Errors:
        """The sandwich that suits the design."""
        is_gee = isinstance(source, EquationInfluences)
        if self.is_composite and not is_gee:
            return self._plain(source)
        partitions = suited_partitions(self.specification, source.are_rows_whitened)
        has_rows_alone = partitions.name == BY_ROW and source.objective.method.links_rows
        if not partitions.clusters or (has_rows_alone and not source.are_rows_whitened):
            return self.scaled(source)
        return self._corrected(source, partitions, is_bounded)

    @property
    def is_rough(self) -> bool:
        """Whether the scores need no sampler, as in the sandwiches that are corrected."""
        return not self.is_composite and (
            self.kind in ("auto", "sandwich") or bool(self.partitions)
        )

    @np.errstate(all="ignore")
    def compute(self, source: Influences) -> Errors:
        """The covariance that was named. For ``"auto"``, the sandwich that suits the design."""
        objective, estimate = source.objective, source.estimate
        if self.kind == "kenward-roger":
            cov, slopes = kenward_roger.adjusted(objective, estimate)
            return Errors(cov, self.kind, cov_slopes=slopes)
        if self.kind == "small-sample":
            return small_sample_errors(objective, estimate)
        if self.kind == "unconditional":
            return Errors(estimate.unconditional(estimate.cov), self.kind)
        if self.kind == "nonrobust" and not self.is_composite:
            return Errors(estimate.cov, self.kind)
        if self.partitions:
            return self._corrected(source, self.partitions, False)
        if self.kind not in ("auto", "sandwich"):
            return self._plain(source)
        if self.asked == _QUASI:
            return self.scaled(source)
        return self.suited(source, self.asked.endswith(_BOUNDED))

    def named(self, source: Influences) -> Errors:
        """`compute`, unless the name is one that only another design has."""
        errors = self.compute(source)
        names = {name.removesuffix(_BOUNDED) for name in (errors.name, self.asked)}
        if self.kind == "sandwich" and self.asked != "sandwich" and len(names) > 1:
            raise NotApplicableError(
                f"cov_type={self.asked!r} does not suit the design of this model, whose "
                f'sandwich is {errors.name!r}. Use cov_type="sandwich".'
            )
        return errors
