"""Everything that defines a model, apart from statsmodels' interface to it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._design.checks import require_constant_weights
from .._design.design import Design, Schema
from .._design.sample_dependence import with_terms_checked
from .._support import messages, sizes
from .._support.resources import default_memory_limit, default_threads, generator, serial_blas
from .._support.types import Array, Seed
from ..correlations import Correlation
from ..correlations._forms import cheapest, checked
from ..correlations._structure import Structure
from ..exceptions import NotApplicableError
from ..likelihoods._pairwise import Pairwise
from ..likelihoods._resolve import make_method, method_class, require_copula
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

    @classmethod
    def checked(
        cls,
        likelihood: Any,
        n_draws: Any,
        rng: Seed,
        n_threads: Any,
        memory_limit: Any,
        copula: Any,
    ) -> "Options":
        require_copula(copula, likelihood)
        if memory_limit is not None and not memory_limit > 0:
            raise ValueError(
                f"memory_limit must be a positive number of GiB, not {memory_limit!r}."
            )
        return cls(
            likelihood,
            None if n_draws is None else messages.require_count("n_draws", n_draws),
            int(generator(rng).integers(2**63)),
            None if n_threads is None else messages.require_count("n_threads", n_threads),
            memory_limit,
            copula,
        )


@dataclass(frozen=True)
class Specification:
    schema: Schema
    stored_design: Design | None  # None after remove_data
    marginal: Marginal
    correlation: Correlation
    options: Options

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
            correlation, structure = checked(correlation, layout)
        specification = cls(schema, design, marginal, correlation, options)
        vars(specification)["_structure"] = structure
        require_constant_weights(design, specification.repeating_sets)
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
    def prefixes(self) -> list[str]:
        """Of the names of each response's parameters."""
        return [""]

    @property
    def repeating_sets(self) -> Array:
        """Codes of the sets of rows that a frequency weight counts."""
        has_groups = "groups" in self.schema.keywords and self._structure.names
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
        if np.any(design.weights % 1) or design.weights.sum() > sizes.MOST_REPEATED:
            raise NotApplicableError(
                "Simulating and refitting writes each group out as often as it occurs, so "
                f"freq_weights must be whole numbers that sum to at most {sizes.MOST_REPEATED:,}. "
                'Use profile intervals, or cov_type="cluster".'
            )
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

    def without_rows(self, n_rows: int) -> Self:
        return replace(
            self,
            stored_design=None,
            schema=replace(self.schema_for_new_rows, scope=self.schema.scope.without_rows(n_rows)),
            correlation=self.correlation._without_rows(n_rows),
        )

    @property
    def memory_limit(self) -> float:
        return self.options.memory_limit or default_memory_limit()

    @cached_property
    def regression(self) -> Regression:
        return Regression.of(self.marginal, self.schema)

    @cached_property
    def _structure(self) -> Structure:
        return self.correlation._bind(self.design.layout(self.memory_limit))

    def _fitted_structure(self) -> Structure:
        return cheapest(self._structure, method_class(self.options.likelihood).takes_sparse)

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
        return self.objective_of(self._fitted_structure())

    @serial_blas
    def objective_of(self, structure: Structure) -> Objective:
        """The log-likelihood with the correlation in some form."""
        options = self.options
        n_threads = options.n_threads or default_threads()
        method = make_method(options.likelihood, structure, options.n_draws, options.key, n_threads)
        margins = [
            Margin(own.design, own.regression, prefix)
            for own, prefix in zip(self.responses.values(), self.prefixes, strict=True)
        ]

        @np.errstate(all="ignore")
        def rough_bounds() -> Array:
            gaussian = Objective(margins, method)
            return gaussian.latent_map(gaussian.predictors(gaussian.rough_params)).bounds

        method.prepare(rough_bounds)
        weights = None if self.design.weights is None else self.design.weights[self.origin]
        if options.copula == "t":
            return Objective(
                margins, StudentCopula(method, self.divisor_groups(structure)).with_weights(weights)
            )
        return Objective(margins, method.with_weights(weights))

    def objective(self, n_draws: int | None = None) -> Objective:
        """The log-likelihood, with the draws that a fit settled on if they are given."""
        objective = self._objective
        stream = objective.method.stream
        if n_draws in (None, stream.n_draws):
            return objective
        return objective.with_stream(replace(stream, n_draws=n_draws))
