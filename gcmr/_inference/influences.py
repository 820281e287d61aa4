"""What a sandwich needs of an estimator: its scores, and the matrix that makes them influences.

A row of scores times the *bread* is the change in the estimates that those rows have made.
"""

from functools import cached_property

import numpy as np

from .._fitting.equations import Solution
from .._fitting.estimate import Estimate
from .._fitting.objective import Objective, Pass
from .._fitting.working import MeanSlopes, WorkingCorrelation, mean_slopes, pearson_residuals
from .._structures.layout import is_nested
from .._support.designs import inverse_within, totals
from .._support.types import Array
from ..likelihoods._method import WarmStart
from .leverage import Leverage
from .scores import ROUGH, filter_scores, needs_row_scores, rough_start, row_scores, set_scores


class Influences:
    """Those of maximum likelihood.

    If they are ``is_rough``, nothing is simulated: EP and the filter stand in for the sampler.
    """

    are_rows_whitened = True  # whether the scores of rows are uncorrelated if the model is right

    def __init__(self, objective: Objective, estimate: Estimate, is_rough: bool = False) -> None:
        self.objective = objective.approximation(is_rough=True) if is_rough else objective
        self.estimate, self.params, self.is_rough = estimate, estimate.params, is_rough
        self.has_error = estimate.is_free & ~estimate.on_boundary

    @property
    def bread(self) -> Array:
        return self.estimate.cov

    @property
    def model_cov(self) -> Array:
        """The covariance if the model were right."""
        return self.estimate.cov

    @cached_property
    def mean_bread(self) -> Array:
        """For scores of the mean alone, with the other parameters held."""
        cov, slopes = self.estimate.cov, self.slopes
        # What the mean's moves leave unchanged. This inverts nothing that a far origin spoils.
        is_other = self.has_error.copy()
        is_other[abs(slopes.moves).argmax(axis=1)] = False  # thresholds have one gap fewer
        others = (np.eye(len(cov)) - slopes.moves.T @ slopes.reads)[is_other]
        with_others = others @ cov
        scale = np.sqrt(np.einsum("ij,ij->i", with_others, others))[:, None] + 1e-300
        others, with_others = others / scale, with_others / scale
        inverse = np.linalg.pinv(with_others @ others.T, 1e-12, hermitian=True)
        given = cov - with_others.T @ inverse @ with_others
        is_moved = slopes.moves.any(axis=0)
        return given * np.outer(is_moved, is_moved)

    @property
    def beyond_mean(self) -> Array:
        """The part of the covariance that such scores leave to the model."""
        return self.estimate.cov - self.mean_bread

    @cached_property
    def slopes(self) -> MeanSlopes:
        return mean_slopes(self.objective, self.params, self.has_error)

    @cached_property
    def correlation(self) -> WorkingCorrelation:
        own = self.objective.correlation_params(self.params)
        return WorkingCorrelation(self.objective.plan, own, self.objective.method.stream)

    @cached_property
    def leverage(self) -> Leverage:
        weights = self.objective.weight_column
        return Leverage(self.slopes, self.correlation, weights, self.estimate.weights)

    @cached_property
    def last_pass(self) -> tuple[Pass, WarmStart]:
        warm = rough_start()
        return self.objective.run(self.params, warm), warm

    @property
    def has_filter(self) -> bool:
        method = self.objective.method
        return method.links_rows and method.kind == "full" and not len(method.copula_start)

    def separates(self, codes: Array) -> bool:
        """Whether the clusters separate dependent rows, so that they need the scores of rows."""
        return needs_row_scores(self.objective, codes)

    @cached_property
    def by_row(self) -> Array:
        """Each given the earlier rows, and without the weights."""
        if self.is_rough and self.has_filter:
            return filter_scores(self.objective, self.correlation.filter_plan, self.params)
        return row_scores(self.objective, self.params, ROUGH)

    def of_clusters(self, codes: Array, weights: Array) -> Array:
        if self.separates(codes) or not self.objective.method.links_rows:
            return totals(weights[:, None] * self.by_row, codes)
        return set_scores(self.objective, self.params, codes, weights, known=self.last_pass)

    @cached_property
    def _mean_by_row(self) -> Array:
        if not self.has_filter:
            return self.by_row
        return filter_scores(
            self.objective,
            self.correlation.filter_plan,
            self.params,
            np.asarray(self.slopes.moves.any(axis=0)),
        )

    def mean_of_clusters(self, codes: Array, weights: Array) -> Array:
        """`of_clusters`, complete only in the mean coefficients, which costs far less."""
        if self.separates(codes):
            return totals(weights[:, None] * self._mean_by_row, codes)
        return self._of_sets(codes, weights)

    def _of_sets(self, codes: Array, weights: Array) -> Array:
        by_row = self.slopes.design * (weights * self.solved_residuals)[:, None]
        return totals(by_row, codes) @ self.slopes.reads

    @cached_property
    def solved_residuals(self) -> Array:
        """What the standardised slopes multiply in the score. It is R^-1 e in a linear model."""
        if self.objective.method.is_bypassed:  # which has no pass over the rows to hand
            residuals = pearson_residuals(self.objective, self.params)
            return self.correlation.solve(residuals[:, None])[:, 0]
        by_predictor = np.concatenate([own[0] for own in self.last_pass[0].slopes])
        strengths = self.slopes.strengths
        return np.divide(by_predictor, strengths, out=0 * strengths, where=strengths != 0)

    def of_crossed(self, codes: Array, weights: Array) -> Array:
        """Scores of the mean, for one way of clustering rows that have crossed effects.

        The predicted effects of the other ways are taken out of the residuals. They would add only
        noise to this way's sandwich, and their own way counts them.
        """
        if not (parts := self.correlation.parts(self.solved_residuals)):
            return self._of_sets(codes, weights)
        residuals = parts[0] + sum(part for levels, part in parts[1] if is_nested(levels, codes))
        by_row = self.leverage.solved * (weights * residuals)[:, None]
        return totals(by_row, codes) @ self.leverage.reads


class EquationInfluences(Influences):
    """Those of estimating equations. The other parameters maximise the likelihood given the mean.

    The scores of the mean coefficients are already their influences.
    """

    def __init__(
        self, objective: Objective, estimate: Estimate, solution: Solution, given_mean: Array
    ) -> None:
        super().__init__(objective, estimate, is_rough=True)
        self.solution, self.given_mean = solution, given_mean
        self.slopes, self.correlation = solution.slopes, solution.correlation
        self.is_solved, self.are_rows_whitened = solution.is_solved, solution.residuals is not None

    @cached_property
    def _carried(self) -> Array:
        """(parameters, parameters): how all the estimates follow each mean coefficient."""
        cov = self.estimate.cov
        if not np.isfinite(cov).all():
            return np.diag(1.0 * self.is_solved)
        return np.where(
            self.is_solved, np.diag(self.is_solved), inverse_within(cov, self.is_solved) @ cov
        )

    @property
    def bread(self) -> Array:
        return self._carried + np.nan_to_num(self.given_mean)

    @property
    def model_cov(self) -> Array:
        return self.with_mean_cov(self.solution.bread)

    def with_mean_cov(self, cov: Array) -> Array:
        """That of all the estimates, from that of the mean coefficients."""
        return self._carried.T @ cov @ self._carried + self.beyond_mean

    @property
    def mean_bread(self) -> Array:
        return self._carried

    @property
    def beyond_mean(self) -> Array:
        return np.nan_to_num(self.given_mean)

    @cached_property
    def solved_residuals(self) -> Array:
        assert self.solution.residuals is not None
        return self.correlation.solve(self.solution.residuals[:, None])[:, 0]

    @cached_property
    def _of_independent_rows(self) -> Array:
        """Only their sums over independent sets of rows are uncorrelated."""
        if self.solution.residuals is None:
            return self.solution.independent_influences(self.objective)
        by_row = self.slopes.design * self.solved_residuals[:, None]
        return by_row @ (self.slopes.reads @ self.solution.bread)

    @cached_property
    def _mean_by_row(self) -> Array:
        if self.solution.residuals is None:
            return self._of_independent_rows
        white = self.correlation.whiten(
            np.column_stack([self.slopes.design, self.solution.residuals])
        )
        return white[:, :-1] * white[:, -1:] @ (self.slopes.reads @ self.solution.bread)

    def mean_of_clusters(self, codes: Array, weights: Array) -> Array:
        by_row = self._mean_by_row if self.separates(codes) else self._of_independent_rows
        return totals(weights[:, None] * by_row, codes)

    @cached_property
    def by_row(self) -> Array:
        others = Influences(self.objective, self.estimate, is_rough=True).by_row
        return np.where(self.is_solved, self._mean_by_row, others)

    def of_clusters(self, codes: Array, weights: Array) -> Array:
        scores = super().of_clusters(codes, weights)
        return np.where(self.is_solved, self.mean_of_clusters(codes, weights), scores)

    def of_crossed(self, codes: Array, weights: Array) -> Array:
        if self.solution.residuals is None:
            return totals(weights[:, None] * self._of_independent_rows, codes)
        return super().of_crossed(codes, weights) @ self.solution.bread
