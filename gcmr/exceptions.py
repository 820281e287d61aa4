"""The errors and warnings that gcmr adds to those of statsmodels."""

from statsmodels.tools.sm_exceptions import ConvergenceWarning, ModelWarning

__all__ = [
    "AccuracyWarning",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DomainError",
    "DriftWarning",
    "NotApplicableError",
]


class DomainError(ValueError):
    """The likelihood does not exist, or cannot be computed, at the given parameters."""


class NotApplicableError(NotImplementedError, ValueError):
    """A method has no valid answer for this kind of model."""


class BoundaryWarning(ModelWarning):
    """The maximum lies on the boundary of the parameter space, or on a flat ridge."""


class AccuracyWarning(ModelWarning):
    """Monte Carlo error, or the bias of a surrogate likelihood, is large enough to matter."""


class DriftWarning(ModelWarning):
    """The likelihood has pulled a mean coefficient away from an estimate that assumes less."""
