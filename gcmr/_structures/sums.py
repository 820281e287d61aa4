"""The weighted mean of structures, scaled to a unit diagonal where theirs are uneven."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._support.transforms import COMPLEX_STEP, complex_steps
from .._support.types import Array
from .composite import Composite, distinct_labels
from .effects import TINY_VARIANCE
from .layout import Layout, joined_codes
from .levels import Levels
from .shares import Shares, SharesAndSlopes, Slopes
from .stacks import set_diagonal
from .structure import Pullback, Structure

VANISHED = 1e-3  # a share on the boundary is that of a term that is gone, if below this


class Sum(Composite):
    """Term k has the share ``places_of_shares[k]``, or -1 if it has slopes and no intercept."""

    _last_moved: tuple[object, list[tuple[Array, list[Array]]]] = None, []
    is_per_residual = False  # see `unit_places`

    def __init__(
        self, layout: Layout, terms: list[Structure], given: list[str], titles: list[str]
    ) -> None:
        self.titles, self.term_labels, labels = titles, given, distinct_labels(given)
        self.slopes: dict[int, Slopes] = {
            at: replace(
                term.slopes, label=labels[at] if term.slopes.has_intercept else term.slopes.label
            )
            for at, term in enumerate(terms)
            if isinstance(term, Levels) and term.slopes
        }
        has_share = [
            at not in self.slopes or self.slopes[at].has_intercept for at in range(len(terms))
        ]
        if not any(has_share):
            raise ValueError(
                f"{titles[0]} has no intercept, so it needs another term beside it. Add "
                "Independence() to it."
            )
        self.places_of_shares = np.where(has_share, np.cumsum(has_share) - 1, -1)
        self.share_labels = [label for label, has in zip(labels, has_share, strict=True) if has]
        self.block = SharesAndSlopes(
            Shares([f"corr.{label}" for label in self.share_labels[:-1]]),
            list(self.slopes.values()),
            self.places_of_shares[list(self.slopes)].tolist(),
        )
        self.is_uneven = bool(self.slopes) or any(term.diagonal is not None for term in terms)
        own = self.block if self.slopes else self.block.shares
        starts = self._own_starts(any(term.names for term in terms))
        super().__init__(layout, terms, given, own, starts)

    @property
    def unit_places(self) -> list[int] | None:
        """Among the shares: those whose sum is the unit of variance, if that is not all of them.

        Levels of ``.by`` have one scale. With random slopes they cannot have the same variance at
        every value of the covariate, and zero is an arbitrary one, so they agree in the rest.
        """
        has_origin = any(term.has_intercept for term in self.slopes.values())
        rest = [int(own) for at, own in enumerate(self.places_of_shares) if at not in self.slopes]
        return rest if self.is_per_residual and has_origin and rest else None

    def unit(self, params: Array) -> float:
        places = self.unit_places
        return 1.0 if places is None else self.block.weights(params[self.own])[0][places].sum()

    def exchange_last_share(self, place: int) -> None:
        """Make the last share a parameter, for its profile, and another one the remainder."""
        places = np.append(np.arange(len(self.share_labels)), -1)
        places[[place, -2]] = places[[-2, place]]
        self.places_of_shares = places[self.places_of_shares]
        self.block.places = self.places_of_shares[list(self.slopes)].tolist()

    def _own_starts(self, has_rivals: bool) -> list[Array]:
        """Equal shares and, where terms may stand in for each other, each one in the lead."""
        count = len(self.share_labels)
        weights = 1 + 5 * np.eye(count + 1, count, -1)[: 1 + count * has_rivals]
        cells = [np.equal(*term.cells()) for term in self.slopes.values()]
        slopes = np.concatenate([[], *(-2.5 * is_diagonal for is_diagonal in cells)])
        shares = (self.block.shares.free(each[:-1] / each.sum()) for each in weights)
        return [self.block.natural(np.concatenate([free, slopes])) for free in shares]

    @cached_property
    def units(self) -> Array:
        return joined_codes([part.units for part in self.parts])

    @cached_property
    def alike(self) -> Array | None:
        for at, part in enumerate(self.parts):
            if at not in self.slopes and part.is_full_rank:
                return np.arange(len(self.layout))
        return None

    def _unscaled(self, at: int, params: Array, stack: Array) -> tuple[Array, Pullback]:
        """With the diagonal that a known matrix was given."""
        (matrices, pullback), diagonal = (
            self.part_matrices(at, params, stack),
            self.parts[at].diagonal,
        )
        if diagonal is None:
            return matrices, pullback
        scales = np.sqrt(diagonal[stack][:, :, None] * diagonal[stack][:, None, :])
        return matrices * scales, lambda bar: pullback(bar * scales)

    def _mix(self, params: Array, stack: Array, terms: list[Array]) -> Array:
        shares, covariances = self.block.weights(params[self.own])
        total = np.zeros_like(terms[0])
        by_slopes = dict(zip(self.slopes, covariances, strict=True))
        for at, matrices in enumerate(terms):
            if at in by_slopes:
                design = self.slopes[at].design[stack]
                total += matrices * (design @ by_slopes[at] @ design.transpose(0, 2, 1))
            else:
                total += shares[self.places_of_shares[at]] * matrices
        return total

    def _moved(self, own: Array) -> list[tuple[Array, list[Array]]]:
        """The weights at each complex step. The pieces of one pass share them."""
        key, last = (own.tobytes(), tuple(self.block.places)), self._last_moved
        if last[0] != key:
            last = self._last_moved = key, list(map(self.block.weights, complex_steps(own)))
        return last[1]

    def _mix_reverse(
        self, params: Array, stack: Array, found: list[tuple[Array, Pullback]], bar: Array
    ) -> Array:
        shares = self.block.weights(params[self.own])[0]
        params_bar, shares_bar, covariances_bar = np.zeros(len(params)), 0 * shares, []
        for at, (matrices, pullback) in enumerate(found):
            place = self.places_of_shares[at]
            if at in self.slopes:
                design = self.slopes[at].design[stack]
                covariances_bar.append(
                    np.tensordot(design, (bar * matrices) @ design, ((0, 1), (0, 1)))
                )
                continue
            shares_bar[place] = np.vdot(bar, matrices)
            if self.parts[at].names:
                params_bar[self.stretches[at]] = shares[place] * pullback(bar)
        for index, (by_shares, by_covariances) in enumerate(self._moved(params[self.own])):
            change = shares_bar @ by_shares + sum(map(np.vdot, covariances_bar, by_covariances))
            params_bar[index] = change.imag / COMPLEX_STEP
        return params_bar

    def matrices(self, params: Array, stack: Array) -> tuple[Array, Pullback]:
        found = [self._unscaled(at, params, stack) for at in range(len(self.parts))]
        total = self._mix(params, stack, [matrices for matrices, _ in found])
        variances = np.einsum("gii->gi", total).copy()
        scales = (variances[:, :, None] * variances[:, None, :]) ** -0.5 if self.is_uneven else 1.0
        total *= scales

        def pullback(bar: Array) -> Array:
            total_bar = set_diagonal(bar.copy(), 0)
            if self.is_uneven:
                shrunk = total_bar * total
                total_bar *= scales
                set_diagonal(
                    total_bar, -0.5 * (shrunk.sum(axis=1) + shrunk.sum(axis=2)) / variances
                )
            return self._mix_reverse(params, stack, found, total_bar)

        return set_diagonal(total, 1), pullback

    def mixed_loadings(self, params: Array, loadings: list[Array], rows: Array) -> Array:
        """Of some rows on the effects of all the terms, from those on each term's."""
        shares, own = self.block.stretches(params[self.own])
        shares = np.append(shares, 1 - shares.sum())[self.places_of_shares]
        by_slopes, variances = dict(zip(self.slopes, own, strict=True)), 0.0
        for at, (share, part) in enumerate(zip(shares, self.parts, strict=True)):
            if at in by_slopes:
                loadings[at] = self.slopes[at].design[rows] @ self.slopes[at].root(
                    share, by_slopes[at]
                )
                variances = variances + (loadings[at] ** 2).sum(axis=1, keepdims=True)
            else:
                variance = share if part.diagonal is None else share * part.diagonal[rows, None]
                loadings[at] = loadings[at] * np.sqrt(variance + TINY_VARIANCE)
                variances = variances + variance
        return np.hstack(loadings) / np.sqrt(variances) if self.is_uneven else np.hstack(loadings)

    def remarks(self) -> list[str]:
        notes = []
        has_levels = any(isinstance(part, Levels) for part in self.parts)
        for part, title in zip(self.parts, self.titles, strict=True):
            if has_levels and part.places is not None and not self.layout.groups.any():
                notes.append(
                    f"{title} is one series that runs through all the rows. For a series within "
                    "each subject, give groups= or multiply it by Shared(...)."
                )
        return notes

    def explain_boundary(self, params: Array, flagged: Array) -> list[str]:
        if not flagged[self.own].any():
            return []
        shares = self.block.weights(params[self.own])[0]
        by_slopes = dict(zip(self.slopes, self.block.stretches(flagged[self.own])[1], strict=True))
        notes = []
        for at, title in enumerate(self.titles):
            if at not in self.slopes:
                if shares[self.places_of_shares[at]] < VANISHED:
                    notes.append(f"The share of {title} is zero: the fit is as good without it.")
            elif by_slopes[at][: self.slopes[at].n_deviations].all():
                notes.append(f"The slopes of {title} do not vary: the fit is as good without them.")
            elif by_slopes[at].any() and not self.slopes[at].are_correlated:
                notes.append(f"A slope of {title} does not vary: the fit is as good without it.")
            elif by_slopes[at].any():
                notes.append(
                    f"The level and slopes of {title} fit as well when perfectly correlated, so "
                    "fewer of them would do."
                )
        return notes


def terms_of(structure: Structure) -> list[Structure]:
    """Those of all the sums within it."""
    return [term for part, _ in structure.walk() if isinstance(part, Sum) for term in part.parts]
