"""Everything that defines a model, apart from statsmodels' interface to it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._design.design import Design, Schema
from .._design.sample_dependence import with_terms_checked
from .._support import messages
from .._support.resources import default_memory_limit, default_threads, generator, serial_blas
from .._support.types import Array, Seed
from ..correlations import Correlation
from ..correlations._forms import cheapest, checked
from ..correlations._structure import Structure
from ..exceptions import NotApplicableError
from ..likelihoods._pairwise import Pairwise
from ..likelihoods._resolve import make_method, method_class
from ..marginals import Marginal
from .objective import Objective
from .regression import Regression


@dataclass(frozen=True)
class Options:
    likelihood: str | Pairwise
    n_draws: int | None
    key: int  # of the uniforms
    n_threads: int | None
    memory_limit: float | None

    @classmethod
    def checked(
        cls, likelihood: Any, n_draws: Any, rng: Seed, n_threads: Any, memory_limit: Any
    ) -> "Options":
        method_class(likelihood)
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
        return specification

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

    def without_rows(self, n_rows: int) -> "Specification":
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

    @cached_property
    @serial_blas
    def _objective(self) -> Objective:
        options = self.options
        structure = cheapest(self._structure, method_class(options.likelihood).takes_sparse)
        n_threads = options.n_threads or default_threads()
        method = make_method(options.likelihood, structure, options.n_draws, options.key, n_threads)
        objective = Objective(self.design, self.regression, method)

        @np.errstate(all="ignore")
        def rough_bounds() -> Array:
            return objective.latent_map(objective.predictors(objective.rough_params)).bounds

        method.prepare(rough_bounds)
        return objective

    def objective(self, n_draws: int | None = None) -> Objective:
        """The log-likelihood, with the draws that a fit settled on if they are given."""
        objective = self._objective
        stream = objective.method.stream
        if n_draws in (None, stream.n_draws):
            return objective
        return objective.with_stream(replace(stream, n_draws=n_draws))
