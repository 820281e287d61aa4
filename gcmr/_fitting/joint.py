"""A model of several responses: the same engine, on their rows one response after another."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._design.checks import require_constant_weights
from .._design.joint import Part
from .._structures.layout import Layout, ranges
from .._structures.responses import Responses
from .._structures.structure import Structure
from .._support.types import Array
from ..correlations import Independence
from .specification import Options, Specification


@dataclass(frozen=True)
class JointSpecification(Specification):
    """Its own schema, design and correlation are those of the rows that have any response."""

    parts: dict[str, Specification] = field(default_factory=dict)

    @classmethod
    def of(cls, rows: Part, parts: dict[str, Part], options: Options) -> "JointSpecification":
        whole = Specification.checked(*rows, replace(options, copula="gaussian"))
        alone = {
            name: Specification(*part[:3], Independence(), whole.options)
            for name, part in parts.items()
        }
        joint = cls(rows.schema, rows.design, rows.marginal, whole.correlation, options, alone)
        vars(joint)["_structure"] = whole._structure
        require_constant_weights(rows.design, joint.repeating_sets, joint.is_survey)
        return joint

    @cached_property
    def responses(self) -> dict[str, Specification]:
        variance = self.row_variance
        return {name: replace(part, stored_variance=variance) for name, part in self.parts.items()}

    @property
    def _rows_are_groups(self) -> bool:
        return "groups" not in self.schema.keywords and isinstance(self.correlation, Independence)

    @property
    def repeating_sets(self) -> Array:
        return np.arange(len(self.design)) if self._rows_are_groups else super().repeating_sets

    def divisor_groups(self, structure: Structure) -> Array:
        """With nothing to join the rows, each has a divisor for its own responses."""
        return structure.units if self._rows_are_groups else structure.layout.groups

    def without_data(self) -> "JointSpecification":
        parts = {name: part.without_data() for name, part in self.parts.items()}
        return replace(super().without_data(), parts=parts)

    def repeated(self) -> "JointSpecification":
        if self.design.weights is None:
            return self
        parts = {
            name: replace(part, stored_design=part.design.repeated(part.design.groups))
            for name, part in self.parts.items()
        }
        joint = replace(super().repeated(), parts=parts)
        # The copies of a row follow each other, both here and in each response.
        counts = self.design.weights.astype(int)
        vars(joint)["origin"] = ranges(
            (np.cumsum(counts) - counts)[self.origin], counts[self.origin]
        )
        return joint

    @cached_property
    def origin(self) -> Array:
        positions = np.concatenate([part.design.positions for part in self.parts.values()])
        return np.searchsorted(self.design.positions, positions)

    @property
    def response_codes(self) -> Array:
        sizes = [len(part.design) for part in self.parts.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    def stacked(self, rows: Structure, origin: Array, codes: Array, n_new: int = 0) -> Responses:
        """The structure of some responses of the rows."""
        layout, names = rows.layout, list(self.parts)
        labels = [pd.Categorical.from_codes(codes, names), layout.labels.to_flat_index()[origin]]
        own = Layout(
            layout.groups[origin],
            layout.time[origin],
            lambda: layout.ranks[origin] * len(names) + codes,
            pd.MultiIndex.from_arrays(labels, names=["response", None]),
            layout.positions[origin],
            {},
            layout.in_subset,
            layout.memory_limit,
            n_new,
        )
        return Responses(own, rows, origin, codes, names)

    def _fitted_structure(self) -> Structure:
        return self.stacked(self._structure, self.origin, self.response_codes)
