"""What expectation propagation and GHK ask of a correlation matrix, whatever its form.

``bounds`` is (2, n): a row's lower and upper latent ends, equal for a point. ``sites`` and
``moments`` are (2, n), as ``_ep.pyx`` defines them. A name ending in ``_bar`` is the derivative of
the log probability in the thing named; a ``form_bar`` is a tuple of them, one for each array that
defines the form.
"""

from collections.abc import Callable
from typing import Protocol

from .. import _ghk
from .._support.types import Array

# Columns of a step after its bounds, as in kernels.h.
SD, QUAD, LIN, BASE = range(2, 6)
NOT_POSITIVE = "The correlation matrix is not positive definite."

FormBar = tuple[Array, ...]
DensityPullback = Callable[[Array], tuple[Array, FormBar]]


class Proposal(Protocol):
    """Each row's distribution given the earlier draws and the later sites."""

    base: Array  # the mean when the earlier draws are zero
    var: Array

    @property
    def segments(self) -> Array:
        """First rows of the stretches that get a log weight of their own."""

    def forward(self, draws: _ghk.Draws, n_threads: int, will_reverse: bool = False) -> Array:
        """Log weights, (segments, draws). With ``will_reverse`` it may do that work at once."""

    def reverse(self, seeds: Array, n_threads: int) -> Array:
        """Adjoints of the steps of the last `forward`, given those of its log weights."""

    def sites_bar(self, base_bar: Array, var_bar: Array) -> Array:
        """Carry `reverse` on to the sites, adding the log normaliser's slope."""

    def form_bar(self, moments_bar: Array) -> FormBar:
        """Carry `sites_bar` on to the form, adding what reaches it through the moments."""


class Posterior(Protocol):
    """The form's normal density times the sites."""

    sites: Array

    @property
    def terms(self) -> Array:
        """By row. Those of a group sum to its log normaliser."""

    @property
    def moments(self) -> Array: ...

    def couple(self, first: Array, second: Array, roughly: bool = False) -> tuple[Array, Array]:
        """(H * H) first and H second, of which the derivatives of the moments are made.

        ``roughly`` allows the first to use the diagonal of H alone.
        """

    def times(self, vectors: Array) -> Array:
        """H times each row of an (any, n) array."""

    def form_bar(self) -> FormBar:
        """Slope of the log normaliser."""

    def proposal(self) -> Proposal: ...


class Form:
    """A block-diagonal correlation matrix."""

    edges: Array  # where the independent groups start, and the number of rows
    forgets = False  # whether rows far apart in a group are nearly independent
    costly = False  # whether `absorb` costs far more than a rough `Posterior.couple`
    weights: Array | None = None  # by row: how often its group counts in a ``form_bar``

    @property
    def n_noise(self) -> int:
        """How many normal numbers a draw of the rows takes."""
        return int(self.edges[-1])

    @property
    def guide(self) -> "Form":
        """A cheaper form with nearly the same sites, for a search and a sampler; or itself."""
        return self

    def absorb(self, sites: Array) -> Posterior:
        raise NotImplementedError

    def resume(self, memory: dict[str, Array]) -> None:
        """Take a place in which its inner iterations keep their starts from one fit to the next."""

    def following(self, guide: Posterior) -> Posterior:
        """Its own posterior at the sites of one of its `guide`'s."""
        return guide

    def filter(self, bounds: Array) -> Array:
        """Mean and sd of each row given the earlier ones, by moment matching."""
        raise NotImplementedError

    def colour(self, noise: Array) -> Array:
        """Latent draws from (replicates, n_noise) standard normal noise."""
        raise NotImplementedError

    def densities(self, points: Array) -> tuple[Array, DensityPullback]:
        """Terms of the log copula densities at (replicates, n) points, and their reverse pass.

        The reverse pass takes weights that are constant in a group and sum to 1 over replicates.
        """
        raise NotImplementedError
