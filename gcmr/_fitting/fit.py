"""A specification with its estimate: what every method of the results works from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support.messages import suggestion
from .._support.types import Array
from ..likelihoods._method import Method
from ..likelihoods._resolve import method_class
from ..marginals._latent import Latent, LatentMap
from .estimate import Estimate
from .objective import Objective
from .specification import Specification


@dataclass(frozen=True)
class Fit:
    specification: Specification
    estimate: Estimate
    names: list[str]
    ranges: list[tuple[float, float]]
    nobs: int
    fingerprint: int  # of the rows and their responses, in any order
    cov: Array  # of the chosen type, with zeros where `has_error` is false
    cov_type: str
    cov_kwds: dict[str, Any]
    effective_parameters: float  # their number, or for a composite likelihood trace(J H^-1)

    @cached_property
    def objective(self) -> Objective:
        return self.specification.objective(self.estimate.n_draws)

    @property
    def method(self) -> type[Method]:
        return method_class(self.specification.options.likelihood)

    @property
    def params(self) -> Array:
        return self.estimate.params

    @property
    def fixed_params(self) -> Array:
        return np.where(self.estimate.is_free, np.nan, self.params)

    @property
    def has_error(self) -> Array:
        return self.estimate.is_free & ~self.estimate.on_boundary

    @property
    def correlation_params(self) -> Array:
        return self.specification.regression.split(self.params)[3]

    @property
    def criteria(self) -> dict[str, float]:
        """AIC, AICc and BIC; or for a composite likelihood, CLIC."""
        deviance = -2 * self.estimate.llf
        k = self.effective_parameters
        n = self.nobs
        if self.method.kind == "composite":
            return {"clic": deviance + 2 * k}
        aicc = deviance + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf
        return {"aic": deviance + 2 * k, "aicc": aicc, "bic": deviance + k * float(np.log(n))}

    @np.errstate(all="ignore")
    def latent(self) -> Latent:
        """With bounds even for a model that needs none."""
        objective = self.objective
        return LatentMap(objective.marginal, objective.design.response)(
            objective.predictors(self.params)
        )

    def index(self, name: Any) -> int:
        return parameter_index(self.names, name)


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
