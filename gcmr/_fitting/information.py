"""The observed information: analytic where the form has it, and else by differences of slopes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._support.transforms import Block
from .._support.types import Array
from ..exceptions import DomainError
from . import probing
from .bfgs import Iterate
from .space import ParameterSpace
from .transformed import TransformedObjective

# A free coordinate has unit scale, so less curvature than this is a standard error above 30.
_FLAT = 1e-3
_ROW_STEPS = 0.05  # a step of a row's predictor in its own scale, for one in standard errors
_MOST_PROBED = 1e-3  # as a step of each row owes nothing to the number of rows
_LONG_STEP = 0.1  # standard errors
_SMOOTH = 2.0  # a partial correlation of 0.96


def difference(
    function: Callable[[Array], Array], x: Array, step: Array, centre: Array | None = None
) -> Array:
    """The change along ``step``: central, but one-sided from a given ``centre`` or at an edge."""
    ends = []
    for sign in 1, -1:
        try:
            ends.append((sign, function(x + sign * step)))
        except DomainError:
            continue
        if centre is not None:
            break
    if len(ends) == 2:
        return 0.5 * (ends[0][1] - ends[1][1])
    if not ends:
        raise DomainError("The likelihood does not exist on either side of these parameters.")
    return ends[0][0] * (ends[0][1] - (function(x) if centre is None else centre))


def derivative(
    function: Callable[[Array], Array],
    blocks: list[Block],
    params: Array,
    centre: Array | None = None,
) -> Array:
    """The (values, parameters) Jacobian of a function of the natural parameters.

    Given its value at the ``centre``, this takes half the calls, and is good to five digits.
    """
    if not len(params):
        return np.empty((len(function(params)), 0))
    space = ParameterSpace.whole(blocks)
    jacobian = space.jacobian(np.nan_to_num(space.free(params)))
    own_axes = np.diag(np.maximum(np.linalg.norm(jacobian, axis=1), 1e-4 * (params == 0)))
    steps = np.where(space.is_coefficient, jacobian, 0.3 * own_axes)
    steps *= 1e-4 if centre is None else 1e-5
    changes = np.array([difference(function, params, step, centre) for step in steps.T])
    return np.linalg.solve(steps.T, changes).T


def _on_limits(information: Array, space: ParameterSpace, point: Iterate) -> Array:
    """The information of a maximum that is held by limits: that of its Lagrangian, along them.

    A limit can be curved in the natural parameters, as where a correlation matrix turns singular.
    """
    active = point.active(space.limits)
    jacobian = space.jacobian(point.x)[space.is_free]
    force = np.zeros(len(space.fixed_params))  # the part of the gradient that the limits resist
    lengths = np.linalg.norm(jacobian, axis=0)  # tiny at a limit
    force[space.is_free] = np.linalg.lstsq(
        (jacobian / lengths).T, point.gradient * active / lengths, None
    )[0]
    return (information - space.bend(point.x, force)) * np.outer(~active, ~active)


@dataclass(frozen=True)
class Information:
    """Minus the Hessian in free coordinates, as eigenvalues and eigenvectors."""

    values: Array
    vectors: Array

    @classmethod
    def measure(
        cls, function: TransformedObjective, point: Iterate, step: float, is_central: bool = False
    ) -> "Information":
        """Differences of ``step`` standard errors along the axes of the curvature estimate.

        Coefficients that are many are probed instead.

        Differencing the natural gradient leaves out the bend of the coordinates themselves, so a
        parameter that has run to its limit shows as a flat direction.
        """
        known = function.second_order(point.x)
        if known and known.curvature is not None and known.bend:
            return cls._of(known.curvature - known.bend(), np.eye(len(point.x)), function, point)
        space, objective = function.space, function.objective
        jacobian = space.jacobian(point.x)
        parts = probing.worth_probing(objective, space.is_free)
        probed = np.concatenate([np.empty(0, int), *(part.indices for part in parts)])
        is_probed = np.isin(np.flatnonzero(space.is_free), probed)
        values, own_axes = np.linalg.eigh(point.curvature[~is_probed][:, ~is_probed])
        identity = np.eye(len(is_probed))
        axes = np.hstack([identity[:, ~is_probed] @ own_axes, identity[:, is_probed]])
        lengths, count = step / np.sqrt(np.maximum(values, 1.0)), len(values)
        along_axes = jacobian @ axes

        @np.errstate(all="ignore")
        def gradient(x: Array) -> Array:
            return function.in_parameters(x)[1] @ along_axes

        centre = None if is_central else gradient(point.x)
        params = space.natural(point.x)
        slopes = objective.row_slopes(params, function.warm) if parts and not is_central else None
        matrix = np.zeros_like(axes)
        try:
            for row, move, length in zip(matrix, axes.T, lengths, strict=False):
                row[:] = -difference(gradient, point.x, move * length, centre) / length
            if parts:
                own, row_step = along_axes[probed, count:], min(step, _MOST_PROBED) * _ROW_STEPS
                found = probing.hessian(objective, params, parts, row_step, function.warm, slopes)
                matrix[count:, count:] = -own.T @ found @ own
        except DomainError:  # infeasible on both sides, as when the likelihood grows without bound
            return cls(-np.ones(len(axes)), axes)
        matrix[count:, :count] = matrix[:count, count:].T
        # A cross term is more accurate from the gradient along the flatter of its two axes.
        weights = lengths**2 / (lengths**2 + lengths[:, None] ** 2)
        matrix[:count, :count] = (weighted := weights * matrix[:count, :count]) + weighted.T
        return cls._of(matrix, axes, function, point)

    @classmethod
    def _of(
        cls, matrix: Array, axes: Array, function: TransformedObjective, point: Iterate
    ) -> "Information":
        if point.active(function.space.limits).any():
            return cls(*np.linalg.eigh(_on_limits(axes @ matrix @ axes.T, function.space, point)))
        values, vectors = np.linalg.eigh(matrix)
        return cls(values, axes @ vectors)

    @classmethod
    def of_leading(
        cls, function: TransformedObjective, point: Iterate, count: int
    ) -> "Information":
        """Of the first coordinates alone. The others are flat.

        At a kink the curvature says nothing of the uncertainty, so the others step back from it.
        """
        own = slice(count)
        inside = np.concatenate([point.x[own], np.clip(point.x[count:], -_SMOOTH, _SMOOTH)])
        lengths = _LONG_STEP / np.sqrt(np.maximum(point.curvature.diagonal()[own], 1.0))
        steps = np.eye(count, len(point.x)) * lengths[:, None]
        matrix = np.zeros_like(point.curvature)
        for row, step, length in zip(matrix, steps, lengths, strict=False):
            row[own] = -difference(lambda x: function(x)[1][own], inside, step) / length
        return cls(*np.linalg.eigh(0.5 * (matrix + matrix.T)))

    @property
    def flat(self) -> Array:
        return abs(self.values) < _FLAT

    @property
    def flat_share(self) -> Array:
        """How much of each coordinate lies in the flat directions."""
        return (self.vectors[:, self.flat] ** 2).sum(axis=1)

    @property
    def is_maximum(self) -> bool:
        return bool(np.all(self.values > -_FLAT))

    def positive(self, floor: float) -> Array:
        """The nearest curvature that is positive definite."""
        return (self.vectors * np.maximum(abs(self.values), floor)) @ self.vectors.T

    def inverse(self, frozen: Array) -> Array:
        """The covariance, with the flat directions and the ``frozen`` coordinates fixed."""
        moving = self.vectors[~frozen]
        values, vectors = np.linalg.eigh((moving * self.values) @ moving.T)
        axes = np.eye(len(frozen))[:, ~frozen] @ vectors[:, abs(values) >= _FLAT]
        return (axes / values[abs(values) >= _FLAT]) @ axes.T

    def near_limits(self, point: Iterate, limits: Array) -> Array:
        """The active coordinates, and those far out and within a third of an error of the end.

        Out there the likelihood is so flat that Monte Carlo error can put a maximum anywhere.
        """
        active = point.active(limits)
        return active | ((abs(point.x) > limits / 2) & (self.inverse(active).diagonal() > 3**2))

    def distance(self, point: Iterate, limits: Array) -> float:
        """Squared standard errors to the maximum; along a flat direction, the slope itself."""
        active = point.active(limits)
        gradient = np.where(active, 0, point.gradient)
        along_flat = abs(gradient @ self.vectors[:, self.flat]).sum()
        return float(abs(gradient @ self.inverse(active) @ gradient) + 0.1 * along_flat)
