"""A specification with its estimate: what every method of the results works from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design.smooths import Curve
from .._support.confidence import t_quantile
from .._support.messages import suggestion, warn
from .._support.types import Array
from ..likelihoods._method import Method
from ..marginals._latent import Stacked
from ..marginals._rows import Predictors
from .compatibility import require
from .estimate import Estimate
from .objective import Objective
from .regression import locations
from .specification import Specification
from .uncertainty import CovarianceNoise, Estimates, Uncertainty

MODEL_BASED = ("nonrobust", "small-sample", "unconditional", "kenward-roger", "opg")


@dataclass(frozen=True)
class Fit:
    specification: Specification
    estimate: Estimate
    names: list[str]
    ranges: list[tuple[float, float]]
    nobs: int
    fingerprint: int | None  # `rows_key`, once the rows themselves are removed
    cov: Array  # of the chosen type, with zeros where `has_error` is false
    cov_type: str
    cov_kwds: dict[str, Any]
    effective_parameters: float  # `edf`, or for a composite likelihood trace(J H^-1)
    total_weight: float | None = None  # the rows that frequency weights stand for
    cov_noise: CovarianceNoise | None = None  # unless REML or a survey gives the degrees of freedom
    # Where estimating equations gave the estimates: the fit by maximum likelihood, with the same
    # kind of errors. It holds no specification, so read it through `by_likelihood`.
    maximum: "Fit | None" = None

    @cached_property
    def objective(self) -> Objective:
        """With the penalty of any smooths."""
        found = self.estimate
        return self.specification.objective(found.n_draws).with_penalty(found.penalty)

    @cached_property
    def rows_key(self) -> int:
        """A hash of the rows and their responses, in any order."""
        if self.fingerprint is not None:
            return self.fingerprint
        return sum(own.design.fingerprint() for own in self.specification.responses.values())

    @cached_property
    def memo(self) -> dict[Any, Any]:
        """For costly work that several reports share. It is not saved."""
        return {}

    def at(self, params: Array) -> "Fit":
        """At other parameters nearby, with the same `memo`."""
        moved = replace(self, estimate=replace(self.estimate, params=params))
        vars(moved).update(memo=self.memo, objective=self.objective)
        return moved

    @property
    def estimator(self) -> str:
        return "gee" if self.maximum else "ml"

    @cached_property
    def by_likelihood(self) -> "Fit":
        """The fit to which the log-likelihood, the criteria and likelihood ratios belong."""
        if not self.maximum:
            return self
        return replace(self.maximum, specification=self.specification, fingerprint=self.fingerprint)

    @property
    def trusts_model(self) -> bool:
        """Whether the covariance comes from the likelihood alone, and not from a sandwich."""
        return self.cov_type in MODEL_BASED

    @property
    def method(self) -> type[Method]:
        return self.specification.method

    @property
    def params(self) -> Array:
        return self.estimate.params

    @property
    def fixed_params(self) -> Array:
        return self.estimate.fixed_params

    @property
    def edf(self) -> float:
        """The estimated parameters, of which a penalised one counts in part."""
        return self.estimate.shares.sum().item()

    @cached_property
    def curves(self) -> list[tuple[str, Curve, Array]]:
        """Each smooth's response, its curve, and the places of its coefficients."""
        return [
            (name, curve, self.stretches[name].start + own.regression.places(curve.columns))
            for name, own in self.specification.responses.items()
            for curve in own.schema.curves
        ]

    @property
    def curve_names(self) -> list[tuple[str, str]]:
        """With their responses'. Two fits match their curves by these."""
        return [(response, curve.name) for response, curve, _ in self.curves]

    @property
    def is_basis(self) -> Array:
        """Which parameters belong to a curve, and have no meaning alone."""
        return np.isin(range(len(self.names)), [at for *_, own in self.curves for at in own])

    @property
    def has_error(self) -> Array:
        return self.estimate.is_free & ~self.estimate.on_boundary

    @property
    def errors(self) -> Array:
        return np.sqrt(np.where(self.has_error, self.cov.diagonal(), np.nan))

    @property
    def correlation_params(self) -> Array:
        return self.objective.correlation_params(self.params)

    @property
    def uses_t(self) -> bool:
        return self.uncertainty.cov_slopes is not None or "df" in self.cov_kwds

    @cached_property
    def uncertainty(self) -> Uncertainty:
        found, is_adjusted = self.estimate, self.cov_type == "kenward-roger"
        is_infinite = found.on_boundary & self.in_part("mean")
        if self.cov_noise:
            return self.cov_noise.uncertainty(self.cov, self.is_location, is_infinite)
        return Uncertainty(
            self.cov,
            found.cov,
            self.is_location,
            is_infinite,
            found.cov_slopes if is_adjusted or self.cov_type == "nonrobust" else None,
            self.cov_kwds.get("df", np.inf),
            is_adjusted,
        )

    def linear(self, weights: Array, constants: Array | float = 0.0) -> Estimates:
        """Linear functions of the parameters."""
        return Estimates(weights @ self.params + constants, weights, self.uncertainty)

    @cached_property
    def df(self) -> Array:
        """The degrees of freedom of each parameter."""
        return self.uncertainty.degrees_of_freedom(np.eye(len(self.names)))

    def wald_intervals(self, alpha: float) -> Array:
        """(parameters, 2), cut off at the ends of each parameter's range."""
        ends = self.params[:, None] + np.outer(self.errors * t_quantile(alpha, self.df), [-1, 1])
        return np.clip(ends, *np.reshape(self.ranges, (-1, 2)).T[:, :, None])

    @property
    def is_location(self) -> Array:
        regressions = [own.regression for own in self.specification.responses.values()]
        return locations(regressions, len(self.names))

    @property
    def sample_size(self) -> float:
        return self.total_weight or self.nobs

    @property
    def stretches(self) -> dict[str, slice]:
        return self.specification.stretches

    @property
    def n_marginal(self) -> int:
        return [*self.stretches.values()][-1].stop

    def in_part(self, part: str) -> Array:
        """Which parameters are in that part of some response's regression."""
        flags = np.zeros(len(self.names), bool)
        for name, own in self.specification.responses.items():
            flags[self.stretches[name]][own.regression.stretches.get(part, slice(0))] = True
        return flags

    @property
    def is_joint(self) -> bool:
        return len(self.specification.responses) > 1

    @cached_property
    def responses(self) -> dict[str, "Fit"]:
        """Each response's marginal regression, with its share of the estimate."""
        if not self.is_joint:
            return dict.fromkeys(self.specification.responses, self)
        return {
            name: replace(
                self,
                specification=self.specification.responses[name],
                estimate=self.estimate.part(own),
                names=self._names_within(name),
                ranges=[self.ranges[at] for at in own],
                cov=self.cov[np.ix_(own, own)],
                cov_noise=self.cov_noise and self.cov_noise.part(own),
                maximum=self.maximum and self.by_likelihood.responses[name].detached(),
            )
            for name, own in self.specification.reads.items()
        }

    def detached(self) -> "Fit":
        """Without its specification, for whatever keeps that itself."""
        return replace(self, specification=None)  # type: ignore[arg-type]

    def _names_within(self, response: str) -> list[str]:
        own = self.specification.responses[response].regression.names
        return own + [self.names[at] for at in self.specification.reads[response][len(own) :]]

    def response(self, name: str | None) -> "Fit":
        return self.responses[self.specification.response_name(name)]

    @property
    def criteria(self) -> dict[str, float]:
        """AIC, AICc and BIC; or for a composite likelihood, CLIC."""
        deviance = -2 * self.by_likelihood.estimate.llf
        k = self.effective_parameters
        n = self.sample_size
        if self.specification.is_survey:
            return {}
        if self.method.kind == "composite":
            return {"clic": deviance + 2 * k}
        aicc = deviance + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf
        return {"aic": deviance + 2 * k, "aicc": aicc, "bic": deviance + k * float(np.log(n))}

    def criterion(self, name: str) -> float:
        self.require("comparison")
        if name not in (found := self.criteria):
            remedy = f"Use {next(iter(found))}."
            warn(f"A fit by {self.method.title} has no {name}, so it is NaN. {remedy}", UserWarning)
        return found.get(name, np.nan)

    def masked(self, cov: Array) -> Array:
        """With NaN for the parameters that have no standard error."""
        return np.where(np.outer(self.has_error, self.has_error), cov, np.nan)

    @np.errstate(all="ignore")
    def latent(self, params: Array | None = None) -> Stacked:
        """With bounds even for a model that needs none."""
        return self._with_bounds.latent(self.params if params is None else params)

    @cached_property
    def _with_bounds(self) -> Objective:
        return self.objective.with_bounds()

    @np.errstate(all="ignore")
    def predictors(self) -> Predictors:
        """Of the fitted rows of a single response."""
        own = self.specification
        return own.regression.predictors(self.params, own.covariates, own.design.response.trials)

    def require(self, use: str, **details: Any) -> None:
        """Refuse a use that does not go with the model, or with the way it was fitted."""
        require(use, self.specification, is_restricted=self.estimate.is_restricted, **details)

    def index(self, name: Any) -> int:
        return parameter_index(self.names, name)


def by_name(names: list[str], fixed_params: Array) -> dict[str, float]:
    """The values of those that are fixed."""
    return {name: v for name, v in zip(names, fixed_params, strict=True) if not np.isnan(v)}


def parameter_index(names: list[str], name: Any) -> int:
    if isinstance(name, int | np.integer) and -len(names) <= name < len(names):
        return int(name) % len(names)
    if name not in names:
        raise ValueError(
            f"The model has no parameter {name!r}.{suggestion(name, names)} Its parameters are "
            f"{', '.join(names)}."
        )
    return names.index(name)


def fit_of(results: Any) -> Fit:
    if not isinstance(getattr(results, "_fit", None), Fit):
        raise TypeError(f"Expected the results of GCMR.fit, not {type(results).__name__}.")
    return results._fit
