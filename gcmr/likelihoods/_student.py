"""The Student-t copula: given its group's divisor s, s times the t variables are normal."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from .._forms.plan import Piece
from .._gaussian import student
from .._gaussian.ghk import Stream
from .._gaussian.intervals import log_phi
from .._gaussian.scores import log_rising, log_rising_slope
from .._support.transforms import Block, Bounded, Parameter
from .._support.types import Array
from ..exceptions import DomainError
from ._divisor import Evidence, hermite_rule, log_prior_by_df
from ._method import Error, Method, Ratio, WarmStart, divide_by_masses

DF = Parameter("copula.df", 8.0, 0)
_MOST_DRIFT = 0.3  # of a group's peak from its nodes, in standard deviations
_SAMPLED_NODES = 3


class _Nodes(NamedTuple):
    method: Method  # of the Gaussian likelihood
    squares: Array  # (nodes, groups) values of s^2
    logs: Array  # of each group's probability
    shares: Array  # of that, by node
    order: int  # of the rule


def t_bounds(bounds: Array, df: float, with_slope: bool = False) -> tuple[Array, Array]:
    """Normal scores as t variables and, if asked, their slopes in df."""
    is_point = bounds[0] == bounds[1]
    is_new = np.isfinite(bounds)
    is_new[1] &= ~is_point
    x, by_df = bounds.copy(), np.zeros_like(bounds)
    x[is_new], by_df[is_new] = student.quantiles(bounds[is_new], df, with_slope)
    if not np.isfinite(x[is_new].sum()):
        raise DomainError(f"The t variables overflow at copula.df = {df:g}.")
    for values in x, by_df:
        np.copyto(values[1], values[0], where=is_point)
    return x, by_df


def _at_node(warm: WarmStart, count: int, at: int) -> WarmStart:
    """The sites of a node with little weight need not be as precise."""
    own, weights = warm.branch((count, at)), hermite_rule(count)[1]
    own.tolerance = min(warm.tolerance * weights.max() / weights[at], 1e-3)
    return own


class StudentCopula(Method):
    """Mixes the Gaussian likelihood of another method over each group's divisor."""

    def __init__(self, gaussian: Method, groups: Array, is_rough: bool = False) -> None:
        self.gaussian, self.groups, self.is_rough = gaussian, groups, is_rough
        self.plan, self.structure, self.stream = gaussian.plan, gaussian.structure, gaussian.stream
        self.adds_draws = gaussian.adds_draws
        self.corrects_approximation = gaussian.corrects_approximation
        self.sizes = np.bincount(groups)

    def with_stream(self, stream: Stream) -> Self:
        other = super().with_stream(stream)
        other.gaussian = self.gaussian.with_stream(stream)
        return other

    @cached_property
    def blocks(self) -> list[Block]:
        return [*self.structure.blocks, Bounded(DF, 11)]

    @property
    def copula_start(self) -> Array:
        return np.array([DF.start])

    @property
    def units(self) -> Array:
        return self.groups

    @property
    def pieces(self) -> list[Piece]:
        return self.gaussian.pieces

    @property
    def integrates(self) -> bool:
        return self.gaussian.integrates

    def approximation(self) -> Method | None:
        cheaper = self.gaussian.approximation()
        return StudentCopula(cheaper, self.groups, is_rough=True) if cheaper else None

    def is_exact(self, bounds: Array, params: Array) -> bool:
        return self.gaussian.is_exact(bounds, params[:-1])

    def _totals(self, by_row: Array) -> Array:
        return np.bincount(self.groups, by_row, len(self.sizes))

    def _given(
        self,
        method: Method,
        x: Array,
        params: Array,
        squares: Array,
        warm: WarmStart,
        gradient: bool,
    ) -> Ratio:
        """Each group's log probability given s^2, with its slopes in the t variables."""
        s, is_point = np.sqrt(squares)[self.groups], x[0] == x[1]
        scaled = x * s
        ratio = method.with_masses(scaled, params[:-1], gradient, warm)
        if is_point.any():
            ratio.terms += np.where(is_point, log_phi(scaled[0]) + np.log(s), 0)
            ratio.bounds_bar[0] -= np.where(is_point, scaled[0], 0)
        return Ratio(self._totals(ratio.terms), ratio.bounds_bar * s, ratio.params_bar)

    def evidence(self, x: Array, params: Array, warm: WarmStart) -> Evidence:
        method = self.gaussian.approximation() or self.gaussian
        n_points, finite = self._totals(x[0] == x[1]), np.where(np.isfinite(x), x, 0)

        def slope(squares: Array, side: int) -> Array:
            bar = self._given(
                method, x, params, squares, warm.branch(("side", side)), True
            ).bounds_bar
            return 0.5 * (self._totals((bar * finite).sum(axis=0)) + n_points)

        return (warm.memory.get("evidence") or Evidence.guess(self.sizes)).measured(
            slope, params[-1]
        )

    def _of_points(
        self, x: Array, params: Array, gradient: bool, warm: WarmStart
    ) -> tuple[Ratio, Array]:
        """The multivariate t density and its slope in df, by group. Q is the quadratic form."""
        df, ones = params[-1], np.ones(len(self.sizes))
        at_zero = self._given(self.gaussian, 0 * x, params, ones, warm, False).terms
        q = 2 * (at_zero - self._given(self.gaussian, x, params, ones, warm, False).terms)
        halves = ones * df / 2, self.sizes / 2
        squares = (df + self.sizes) / (df + q)
        logs = at_zero + log_rising(*halves) - 0.5 * (df + self.sizes) * np.log1p(q / df)
        if not gradient:
            return Ratio(logs, 0 * x, np.empty(0)), 0 * logs
        by_df = log_rising_slope(*halves) / df + 0.5 * (squares * q / df - np.log1p(q / df))
        # The slopes are the Gaussian ones at the mean of s^2.
        given = self._given(
            self.gaussian.with_weights(self.weights), x, params, squares, warm, True
        )
        return Ratio(logs, given.bounds_bar, given.params_bar), by_df

    def _on_nodes(
        self, method: Method, x: Array, params: Array, warm: WarmStart, count: int
    ) -> _Nodes:
        squares, logs = warm.memory["evidence", self.is_rough][0].nodes(params[-1], count)
        for at, own in enumerate(squares):
            at_node = _at_node(warm, count, at)
            at_node.sites = {}  # for the reverse pass, which must wait for the nodes' shares
            logs[at] += self._given(method, x, params, own, at_node, False).terms
        totals = special.logsumexp(logs, axis=0)
        return _Nodes(method, squares, totals, np.exp(logs - totals), count)

    def _on_peaks(self, method: Method, x: Array, params: Array, warm: WarmStart) -> _Nodes:
        """On the nodes of the last evaluation, unless the groups' peaks have left them."""
        df, key = params[-1], ("evidence", self.is_rough)
        known = warm.memory.get(key)
        is_fresh = not known or known[1] < known[0].n_nodes(df, self.is_rough)
        if is_fresh:
            evidence = warm.memory["evidence"] = self.evidence(x, params, warm)
            warm.memory[key] = evidence, evidence.n_nodes(df, self.is_rough), None
        evidence, count, first_peaks = warm.memory[key]
        nodes = self._on_nodes(method, x, params, warm, count)
        peaks = hermite_rule(count)[0] @ nodes.shares
        if is_fresh:
            warm.memory[key] = evidence, count, peaks
        elif not abs(peaks - first_peaks).max() < _MOST_DRIFT:
            del warm.memory[key]
            return self._on_peaks(method, x, params, warm)
        return nodes

    def _of_intervals(
        self, x: Array, params: Array, gradient: bool, warm: WarmStart
    ) -> tuple[Ratio, Array]:
        """The sampler's correction to EP is small and smooth in s, so a few nodes average it."""
        gaussian = self.gaussian
        is_split = gaussian.corrects_approximation and not gaussian.integrates
        cheaper = (is_split and gaussian.approximation()) or gaussian
        rules = [(1, self._on_peaks(cheaper, x, params, warm))]
        for sign, method in ((1, gaussian), (-1, cheaper)) if is_split else ():
            rules.append((sign, self._on_nodes(method, x, params, warm, _SAMPLED_NODES)))
        total = Ratio(np.zeros(len(self.sizes)), np.zeros_like(x), np.zeros(len(params) - 1))
        by_df = np.zeros(len(self.sizes))
        for sign, (method, squares, logs, shares, count) in rules:
            total.terms += sign * logs
            by_df += sign * (shares * log_prior_by_df(squares, params[-1])).sum(axis=0)
            for at in range(len(shares) * gradient):
                by_row, own = sign * shares[at, self.groups], _at_node(warm, count, at)
                weights = by_row if self.weights is None else by_row * self.weights
                given = self._given(method.with_weights(weights), x, params, squares[at], own, True)
                total.bounds_bar += by_row * given.bounds_bar
                total.params_bar += given.params_bar
        return total, by_df

    def evaluate(self, bounds: Array, params: Array, gradient: bool, warm: WarmStart) -> Ratio:
        df, is_point = params[-1], bounds[0] == bounds[1]
        x, x_by_df = t_bounds(bounds, df, gradient)
        solve = self._of_points if is_point.all() else self._of_intervals
        joint, by_df = solve(x, params, gradient, warm)
        log_density = student.log_density(x, df)
        terms = (joint.terms / self.sizes)[self.groups] - np.where(is_point, log_density[0], 0)
        ratio = Ratio(terms, np.zeros_like(x), np.zeros(len(params)))
        if gradient:
            points = np.where(is_point, x[0], 0)
            x_bar = joint.bounds_bar
            x_bar[0] += (df + 1) * points / (df + points**2)
            by_row = (by_df / self.sizes)[self.groups] + (x_bar * x_by_df).sum(axis=0)
            by_row -= is_point * student.log_density_by_df(points, df)
            df_bar = np.sum(by_row if self.weights is None else by_row * self.weights)
            ratio.bounds_bar = np.where(
                np.isinf(x), 0, x_bar * np.exp(log_phi(bounds) - log_density)
            )
            ratio.params_bar = np.append(joint.params_bar, df_bar)
        if not is_point.all():
            divide_by_masses(ratio, bounds, 1.0)
        return ratio

    def error(self, bounds: Array, params: Array, warm: WarmStart) -> Error:
        """That at each group's most likely divisor, as the nodes share their uniforms."""
        if self.is_exact(bounds, params):
            return Error()
        x = t_bounds(bounds, params[-1])[0]
        known = warm.memory.get("evidence")
        squares = (known or self.evidence(x, params, warm)).posterior(params[-1])[1]
        gaussian = self.gaussian.with_weights(self.weights)
        return gaussian.error(x * np.sqrt(squares)[self.groups], params[:-1], warm.branch("error"))

    def divisors(self, bounds: Array, params: Array, is_rough: bool = False) -> tuple[Array, Array]:
        """A grid of s for each row, (nodes, n), and its log weights given the row's whole group."""
        x, warm = t_bounds(bounds, params[-1])[0], WarmStart(1e-8)
        method = self.gaussian.approximation() or self.gaussian
        evidence = self.evidence(x, params, warm)
        squares, logs = evidence.nodes(params[-1], 4) if is_rough else evidence.grid(params[-1])
        logs += [self._given(method, x, params, own, warm, False).terms for own in squares]
        return np.sqrt(squares)[:, self.groups], special.log_softmax(logs, axis=0)[:, self.groups]

    @cached_property
    def _order(self) -> Array:
        """The rows of each group in time, but those of a unit in the structure's own order."""
        layout, units = self.structure.layout, self.structure.units
        order = np.lexsort([layout.positions, layout.time, self.groups])
        if not self.structure.is_noise:
            own = self.plan.sequence[0]
            order[np.argsort(units[order], kind="stable")] = own[
                np.argsort(units[own], kind="stable")
            ]
        return order

    def _before(self, logs: Array) -> Array:
        """For each row, the sum over the earlier rows of its group."""
        ordered = pd.Series(logs[self._order]).groupby(self.groups[self._order])
        sums = np.empty(len(logs))
        sums[self._order] = ordered.cumsum().to_numpy() - logs[self._order]
        return sums

    def predictive_logs(self, bounds: Array, params: Array, targets: list[Array]) -> Array:
        df = params[-1]
        x, *goals = (t_bounds(each, df)[0] for each in (bounds, *targets))
        goals = [
            x,
            *(goal for goal, each in zip(goals, targets, strict=True) if each is not bounds),
        ]
        squares, log_weights = self.evidence(x, params, WarmStart(1e-8)).grid(df)
        totals, mass = np.full((len(goals), x.shape[1]), -np.inf), np.full(x.shape[1], -np.inf)
        for s, log_weight in zip(np.sqrt(squares), log_weights, strict=True):
            s = s[self.groups]
            logs = self.gaussian.predictive_logs(x * s, params[:-1], [goal * s for goal in goals])
            for own, (lower, upper) in zip(logs, goals, strict=True):
                as_point = log_phi(lower * s) + np.log(s) - student.log_density(lower, df)
                own += np.where((lower == upper) & np.isfinite(lower), as_point, 0)
            before = log_weight[self.groups] + self._before(logs[0])
            totals, mass = np.logaddexp(totals, before + logs), np.logaddexp(mass, before)
        others = iter(totals[1:])
        return np.array([totals[0] if each is bounds else next(others) for each in targets]) - mass

    def gaussian_bounds(self, bounds: Array, params: Array, random: np.random.Generator) -> Array:
        s, log_weights = self.divisors(bounds, params)
        noise = random.gumbel(size=(len(s), len(self.sizes)))[:, self.groups]
        chosen = np.argmax(log_weights + noise, axis=0)
        return t_bounds(bounds, params[-1])[0] * s[chosen, np.arange(len(chosen))]

    def draw(self, params: Array, count: int, random: np.random.Generator) -> Array:
        df, normal = params[-1], self.plan.draw(params[:-1], count, random)
        s = np.sqrt(random.chisquare(df, (count, len(self.sizes))) / df)
        return student.score(normal / s[:, self.groups], df)
