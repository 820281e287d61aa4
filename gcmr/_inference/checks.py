"""Tests of a fitted model against its data, on which the default fit's choices rest.

None draws a random number, and none depends on the coding of the coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._fitting.equations import models_the_mean
from .._fitting.run import Errors
from .._fitting.specification import Specification
from .._fitting.working import pearson_residuals
from .._gaussian.intervals import quantile
from .._support.designs import inverse_within, totals
from .._support.types import Array
from .clusters import Clusters
from .influences import Influences
from .partitions import Partitions
from .sandwich import cluster_influences, corrected_sandwich, degrees_of_freedom, variance_ratios

_NEGLIGIBLE_RATIO = 1.15  # of variances; a 95% interval then covers 93.2%
_TRACY_WIDOM_90 = 0.45
_LEAST_GROUPS = 10
_SAME_ESTIMATE = 0.05  # standard errors
_ONE_VARIANCE = 1.2  # the factor within which Pearson's statistic is taken as 1


def error_shortfall(
    specification: Specification, source: Influences, partitions: Partitions, model: Errors
) -> float | None:
    """The greatest factor by which the model's errors are too small, if that is beyond chance."""
    reads = source.slopes.reads
    size = max(source.estimate.shares[reads.any(axis=0)].sum(), 1)
    reference, with_smoothness = model.cov, source.estimate.unconditional
    if len(partitions.clusters) == 1 and (clusters := partitions.clusters[0]).count > 200 * size:
        influences = cluster_influences(specification, source, clusters, False, True)
        plain = influences.T * clusters.copies @ influences + source.beyond_mean
        if variance_ratios(with_smoothness(plain), reference, reads)[0][-1] < _NEGLIGIBLE_RATIO:
            return None
    sandwich = corrected_sandwich(specification, source, partitions, is_mean_only=True)
    ratios, contrasts = variance_ratios(with_smoothness(sandwich.cov), reference, reads)
    df = degrees_of_freedom(sandwich.noise, contrasts)
    # The 90% point of a Wishart matrix's greatest eigenvalue (Johnstone 2001; Ma 2012).
    roots = np.sqrt([df[-1] - 0.5, max(size - sandwich.n_unseen, 1) - 0.5])
    spread = roots.sum() * np.sum(1 / roots) ** (1 / 3)
    is_one_far = ratios[-1] * df[-1] > roots.sum() ** 2 + _TRACY_WIDOM_90 * spread
    if (own_df := sandwich.noise.most_df) is not None:
        # The levels of a large factor are far from Wishart's law, so each is tested by itself.
        used = np.isfinite(own_df) & source.has_error
        own = with_smoothness(sandwich.cov).diagonal()[used] / reference.diagonal()[used]
        is_far = special.chdtrc(own_df[used], own * own_df[used]) < 0.1 / size
        if np.any(is_far & (own > _NEGLIGIBLE_RATIO)):
            return float(own.max() ** 0.5)
        is_one_far = False
    are_all_far = special.chdtrc(df.sum(), ratios @ df) < 0.05
    is_beyond_chance = is_one_far or (are_all_far and ratios @ df > _NEGLIGIBLE_RATIO * df.sum())
    return float(ratios[-1] ** 0.5) if is_beyond_chance and ratios[-1] > _NEGLIGIBLE_RATIO else None


@dataclass(frozen=True)
class Finding:
    pvalue: float
    description: str


def _t_test(values: Array, copies: Array) -> float:
    """The two-sided p-value for the mean of the clusters' values being zero."""
    count = copies.sum()
    mean, df = copies @ values / count, count - 1
    t = mean * np.sqrt(count * df / (copies @ (values - mean) ** 2))
    return float(np.nan_to_num(2 * special.stdtr(df, -abs(t)), nan=1))


class BiasChecks:
    """Tests for the faults of a model that can bias its mean, from the scores of some clusters."""

    def __init__(
        self, specification: Specification, source: Influences, clusters: Clusters
    ) -> None:
        self.source, self.objective = source, source.objective
        self.codes, self.copies = clusters.codes[specification.origin], clusters.copies
        self.weights = self.objective.weights / self.copies[self.codes]
        self.are_groups = not source.separates(self.codes) and clusters.count >= _LEAST_GROUPS
        self.has_times = "time" in specification.schema.keywords

    def _sums(self, by_row: Array) -> Array:
        return np.bincount(self.codes, self.weights * by_row)

    @cached_property
    def _is_binary(self) -> Array:
        """By row. One trial has no variance or shape apart from its mean."""
        return np.concatenate(
            [
                np.broadcast_to(
                    margin.marginal._takes_trials and (trials is None or trials == 1),
                    len(margin.design),
                )
                for margin in self.objective.margins
                for trials in [margin.design.response.trials]
            ]
        )

    def variance(self) -> Finding | None:
        """Pearson's statistic, for a marginal whose mean fixes its variance."""
        objective, is_told = self.objective, ~self._is_binary
        for margin, rows in zip(objective.margins, objective.rows, strict=True):
            is_told[rows] &= not margin.marginal._has_dispersion_slope
        if not (is_told.any() and models_the_mean(objective)):
            return None
        squares = pearson_residuals(objective, self.source.params) ** 2 * is_told
        sums, sizes = self._sums(squares), self._sums(is_told)
        count = self.copies @ sizes
        ratio = self.copies @ sums / max(count - len(self.source.slopes.reads), 1)
        if not abs(np.log(ratio)) > np.log(_ONE_VARIANCE):
            return None
        # The relative error is steadier than the absolute one, as squares are skewed.
        relative = (sums - sizes * (self.copies @ sums) / count) / (self.copies @ sums)
        df = self.copies.sum() - 1
        t = abs(np.log(ratio)) / np.sqrt(self.copies @ relative**2 * (df + 1) / df)
        description = f"the variance is {ratio:.2g} times what the marginal allows"
        return Finding(float(2 * special.stdtr(df, -t)), description)

    def spread(self) -> Finding | None:
        """The copula's score for a skew in the normal scores.

        That makes a group's spread follow its level, as it does under a mixed model. The skew is
        bounded, which keeps the test's size in small samples, and gives it more power.
        """
        # 0.8 is nearly the mean of the second term.
        description = "the spread within a group changes with the group's level"
        return self._copula_test(lambda z: 0.8 - np.exp(-(z**2) / 4), description)

    def trend(self) -> Finding | None:
        """The copula's score for a stretch of the normal scores that grows with the fitted mean."""

        def stretch(z: Array) -> Array:
            etas = [each.eta for each in self.objective.predictors(self.source.params)]
            weights = np.broadcast_to(self.objective.weights, z.shape[1])
            pairs = zip(etas, self.objective.rows, strict=True)
            centred = [
                (eta - np.average(eta, weights=weights[rows])) * (np.ptp(eta) > 0)
                for eta, rows in pairs
            ]
            return np.tanh(z / 2) * np.concatenate([each / (np.ptp(each) or 1) for each in centred])

        return self._copula_test(stretch, "the correlation or the spread changes with the mean")

    def _copula_test(self, move: Callable[[Array], Array], description: str) -> Finding | None:
        """For a change of each normal score z to z + c move(z), the test that c is zero."""
        if not self.are_groups or self._is_binary.all():
            return None
        done = self.source.last_pass[0]
        scores = np.sum(done.ratio.bounds_bar * move(done.bounds), axis=0) * ~self._is_binary
        return Finding(_t_test(self._sums(scores), self.copies), description)

    def _equation_influences(self) -> tuple[Array, Array]:
        """Each group's on one step of GEE from the maximum, and the bread of that step.

        Any working correlation is valid, so the latent one serves.
        """
        source, objective = self.source, self.objective
        if models_the_mean(objective):
            residuals, leverage = pearson_residuals(objective, source.params), source.leverage
            by_row = leverage.solved * (self.weights * residuals)[:, None]
            return totals(by_row, self.codes) @ leverage.moves, leverage.moves.T @ leverage.moves
        by_row = objective.independent_scores(source.params)
        information = (by_row * objective.weight_column).T @ by_row
        is_used = source.has_error & (np.arange(len(source.params)) < objective.n_marginal)
        bread = inverse_within(information + np.diag(source.estimate.weights), is_used)
        return totals(self.weights[:, None] * by_row, self.codes) @ bread, bread

    def disagreement(self) -> Finding | None:
        """Hausman's test, with the variance of the difference from each group's influence on it."""
        source, reads = self.source, self.source.slopes.reads
        if not self.are_groups:
            return None
        equations, bread = self._equation_influences()
        likelihood = source.mean_of_clusters(self.codes, self.weights) @ source.mean_bread
        count, pull = self.copies.sum(), (source.estimate.weights * source.params) @ bread
        gaps = (equations - pull / count - likelihood + self.copies @ likelihood / count) @ reads.T
        variances, axes = variance_ratios(
            gaps.T * self.copies @ gaps, reads @ source.bread @ reads.T, np.eye(len(reads))
        )
        is_told = variances > _SAME_ESTIMATE**2
        if not 0 < (size := int(is_told.sum())) < count / 2:
            return None
        share = np.sum((axes[is_told] @ (self.copies @ gaps)) ** 2 / variances[is_told]) / count
        pvalue = special.betainc((count - size) / 2, size / 2, 1 - min(share, 1))  # Hotelling's
        return Finding(float(pvalue), "the two estimators differ by more than chance")

    def dropout(self) -> float:
        """The p-value for the size of a group owing nothing to its responses."""
        sizes = np.bincount(self.codes).astype(float)
        if not (self.are_groups and np.ptp(sizes)):
            return 1.0
        scores = quantile(self.source.last_pass[0].bounds, 0.5)
        levels = [np.bincount(self.codes, scores) / sizes]
        if self.has_times:
            time, last = self.objective.layout.time, np.full(len(sizes), -np.inf)
            np.maximum.at(last, self.codes, time)
            is_last = time == last[self.codes]
            levels.append(
                np.bincount(self.codes, scores * is_last) / np.bincount(self.codes, is_last)
            )

        def centred(values: Array) -> Array:
            return values - np.average(values, weights=self.copies)

        tests = [_t_test(centred(np.log(sizes)) * centred(each), self.copies) for each in levels]
        return min(tests) * len(tests)
