"""Everything that defines a model, apart from statsmodels' interface to it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb
from typing import Any, Self

import numpy as np

from .._design.checks import require_constant_weights
from .._design.design import Covariates, Design, Schema
from .._design.removal import schema_without_data
from .._design.sample_dependence import with_terms_checked
from .._forms.plan import Plan
from .._planning.planner import has_cross_products, plan_for
from .._structures.composite import Composite
from .._structures.identifiability import is_singular, require_identifiable
from .._structures.layout import Layout
from .._structures.linear import require_tied_repeats
from .._structures.structure import Structure
from .._structures.variances import RowVariance
from .._support import limits, messages
from .._support.resources import default_memory_limit, default_threads, generator, serial_blas
from .._support.transforms import stretches
from .._support.types import Array, Seed
from ..correlations import Correlation, CorrelationSum, Shared
from ..exceptions import NotApplicableError
from ..likelihoods._method import Method
from ..likelihoods._pairwise import Pairwise
from ..likelihoods._resolve import make_method, method_class
from ..likelihoods._student import StudentCopula
from ..marginals import Marginal
from .margin import Margin
from .objective import Objective
from .regression import Regression


@dataclass(frozen=True)
class Options:
    likelihood: str | Pairwise
    n_draws: int | None
    key: int  # of the uniforms
    n_threads: int | None
    memory_limit: float | None
    copula: str = "gaussian"
    variance: str | None = "marginal"  # None implies it where that suits; older files never did

    @classmethod
    def checked(
        cls,
        likelihood: Any,
        n_draws: Any,
        rng: Seed,
        n_threads: Any,
        memory_limit: Any,
        copula: Any,
        variance: Any,
    ) -> "Options":
        messages.require_choice("copula", copula, ("gaussian", "t"))
        messages.require_choice("variance", variance, (None, "implied", "marginal"))
        if memory_limit is not None and not memory_limit > 0:
            raise ValueError(
                f"memory_limit must be a positive number of GiB, not {memory_limit!r}."
            )
        if n_draws is not None:
            n_draws = messages.require_count("n_draws", n_draws)
            limits.require(
                "n_draws", n_draws, limits.DRAWS, "Leave it out, and the fit will choose"
            )
        return cls(
            likelihood,
            n_draws,
            int(generator(rng).integers(2**63)),
            None if n_threads is None else messages.require_count("n_threads", n_threads),
            memory_limit,
            copula,
            variance,
        )


def _bound(correlation: Correlation, layout: Layout) -> tuple[Correlation, Structure]:
    """The correlation as it will be fitted, with any noise that it needs, and its structure."""
    terms = correlation.parts if isinstance(correlation, CorrelationSum) else []
    has_only_slopes = terms and all(
        isinstance(term, Shared)
        and term.slopes
        and "Intercept" not in layout.design(term.slopes)[0]
        for term in terms
    )
    needs_noise = isinstance(correlation, Shared) or has_only_slopes
    structure = None if needs_noise else correlation._bind(layout)
    if structure is None or (correlation._is_composed and is_singular(structure)):
        correlation = correlation._with_noise()
        structure = correlation._bind(layout)
    structure.require_estimable(is_alone=True)
    require_tied_repeats(structure)
    if isinstance(structure, Composite):
        require_identifiable(structure, repr(correlation))
    return correlation, structure


@dataclass(frozen=True)
class Specification:
    schema: Schema
    stored_design: Design | None  # None after remove_data
    marginal: Marginal
    correlation: Correlation
    options: Options
    stored_variance: RowVariance | None = field(default=None, kw_only=True)  # if no structure says

    @classmethod
    @serial_blas
    def checked(
        cls,
        schema: Schema,
        design: Design,
        marginal: Marginal,
        correlation: Correlation,
        options: Options,
    ) -> "Specification":
        """With the correlation as it will be fitted, if the rows can estimate it."""
        layout = design.layout(options.memory_limit or default_memory_limit())
        with np.errstate(all="ignore"):
            correlation, structure = _bound(correlation, layout)
        specification = cls(schema, design, marginal, correlation, options)
        vars(specification)["_structure"] = structure
        require_constant_weights(design, specification.repeating_sets, specification.is_survey)
        return specification

    @property
    def responses(self) -> dict[str, "Specification"]:
        """The model of each response alone, by its name."""
        return {self.schema.response_name: self}

    def response_name(self, name: str | None) -> str:
        """The one that is named, or the only one."""
        if name is None and len(self.responses) > 1:
            raise ValueError(
                f"Say which of {messages.listing(self.responses)} is meant, with response=."
            )
        if name is not None:
            messages.require_choice("response", name, self.responses)
        return next(iter(self.responses)) if name is None else name

    @property
    def by_prefix(self) -> dict[str, "Specification"]:
        """`responses`, by what the names of their parameters begin with."""
        is_joint = len(self.responses) > 1
        return {f"{name}." * is_joint: own for name, own in self.responses.items()}

    @property
    def repeating_sets(self) -> Array:
        """Codes of the sets of rows that a frequency weight counts."""
        has_groups = "groups" in self.schema.keywords and not self._structure.is_noise
        return (
            self.design.groups
            if has_groups or self.options.copula == "t"
            else self._structure.units
        )

    def repeated(self) -> Self:
        """With the rows written out as often as their weights say."""
        design = self.design
        if design.weights is None:
            return self
        return replace(self, stored_design=design.repeated(self.repeating_sets))

    @property
    def design(self) -> Design:
        if self.stored_design is None:
            raise NotApplicableError(
                "This needs the fitted data, which remove_data() has removed. Fit the model again, "
                "or save it with its data."
            )
        return self.stored_design

    @cached_property
    def schema_for_new_rows(self) -> Schema:
        """With the terms tried on the fitted rows, which a fit that never predicts is spared."""
        if self.stored_design is None:
            return self.schema
        return with_terms_checked(self.schema, self.stored_design)

    def without_data(self) -> Self:
        return replace(
            self,
            stored_design=None,
            stored_variance=self.row_variance and self.row_variance.without_data(),
            schema=schema_without_data(self.schema_for_new_rows),
            marginal=self.marginal._without_data(),
            correlation=self.correlation._without_data(),
        )

    @property
    def has_counts(self) -> bool:
        is_binary = self.marginal._takes_trials and not self.schema.has_trials
        return self.marginal.discrete and not (is_binary or self.marginal._absorbs_intercept)

    @property
    def memory_limit(self) -> float:
        return self.options.memory_limit or default_memory_limit()

    @cached_property
    def regression(self) -> Regression:
        is_implied = self.marginal._scale_power and self.options.variance != "marginal"
        return Regression.of(self.marginal, self.schema, self.row_variance if is_implied else None)

    @cached_property
    def row_variance(self) -> RowVariance | None:
        if self.stored_variance or self.stored_design is None:
            return self.stored_variance
        return RowVariance.of(self._structure)

    @cached_property
    def covariates(self) -> Covariates:
        """Those of the design, with the features of any variance that is implied."""
        design, implied = self.design, self.regression.implied
        if implied is None:
            return design.covariates
        features = implied.features(lambda key: design.table[key][design.positions], design.labels)
        return replace(design.covariates, variance=features)

    @cached_property
    def reads(self) -> dict[str, Array]:
        """Where the parameters are that each response's regression takes."""
        first = [*self.stretches.values()][-1].stop + comb(len(self.responses), 2)
        return {
            name: np.r_[self.stretches[name], first : first + (implied.n_params if implied else 0)]
            for name, own in self.responses.items()
            for implied in [own.regression.implied]
        }

    @property
    def is_survey(self) -> bool:
        return "sampling_weights" in self.schema.keywords

    @cached_property
    def _structure(self) -> Structure:
        return self.correlation._bind(self.design.layout(self.memory_limit))

    def _fitted_structure(self) -> Structure:
        return self._structure

    @cached_property
    def stretches(self) -> dict[str, slice]:
        """Where each response's parameters are."""
        counts = (len(own.regression.names) for own in self.responses.values())
        return dict(zip(self.responses, stretches(counts), strict=True))

    @property
    def method(self) -> type[Method]:
        return method_class(self.options.likelihood)

    @cached_property
    def origin(self) -> Array:
        """For each row of the objective, that of the design."""
        return np.arange(len(self.design))

    def divisor_groups(self, structure: Structure) -> Array:
        """Codes of the rows that share a divisor under the t copula."""
        return structure.layout.groups

    @cached_property
    @serial_blas
    def _objective(self) -> Objective:
        return self.objective_of(plan_for(self._fitted_structure(), self.method.unfit_forms))

    @serial_blas
    def objective_of(self, plan: Plan) -> Objective:
        """The log-likelihood with the correlation in some form."""
        options = self.options
        n_threads = options.n_threads or default_threads()
        method = make_method(options.likelihood, plan, options.n_draws, options.key, n_threads)
        margins = [
            Margin(replace(own.design, covariates=own.covariates), own.regression, key)
            for key, own in self.by_prefix.items()
        ]

        @np.errstate(all="ignore")
        def rough_bounds() -> Array:
            gaussian = Objective(margins, method)
            return gaussian.latent_map(gaussian.predictors(gaussian.rough_params)).bounds

        is_plain = options.copula == "gaussian" and self.design.weights is None
        is_plain &= not margins[0].regression.curves
        if is_plain and method.kind == "full" and len(margins) == 1 and margins[0].is_linear:
            is_implied = self.regression.implied or self.row_variance is None
            method.is_bypassed = bool(is_implied and has_cross_products(plan))
        method.prepare(rough_bounds)
        weights = None if self.design.weights is None else self.design.weights[self.origin]
        is_t = options.copula == "t"
        whole = StudentCopula(method, self.divisor_groups(plan.structure)) if is_t else method
        return Objective(margins, whole.with_weights(weights))

    def objective(self, n_draws: int | None = None) -> Objective:
        """The log-likelihood, with the draws that a fit settled on if they are given."""
        return self._objective.with_draws(n_draws)
