"""patsy's ways to code a factor that formulaic lacks. Imported only to evaluate a formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

from .._support import messages
from .._support.types import Array


class _FromPatsy(Contrasts):
    """Any object with patsy's ``code_without_intercept``, a user's own among them."""

    FACTOR_FORMAT = "{name}[{field}]"
    FACTOR_FORMAT_REDUCED = "{name}[{field}]"

    def __init__(self, coding: Any) -> None:
        self.coding = coding

    @Contrasts.override
    def _get_coding_matrix(
        self, levels: Sequence[Any], reduced_rank: bool = True, sparse: bool = False
    ) -> Array:
        if not reduced_rank:
            return np.eye(len(levels))
        return self.coding.code_without_intercept(list(levels)).matrix

    @Contrasts.override
    def get_coding_column_names(
        self, levels: Sequence[Any], reduced_rank: bool = True
    ) -> Sequence[Any]:
        if not reduced_rank:
            return levels
        suffixes = self.coding.code_without_intercept(list(levels)).column_suffixes
        return [suffix.removeprefix("[").removesuffix("]") for suffix in suffixes]

    @Contrasts.override
    def get_coefficient_row_names(
        self, levels: Sequence[Any], reduced_rank: bool = True
    ) -> Sequence[Any]:
        return ["Intercept"] * reduced_rank + list(
            self.get_coding_column_names(levels, reduced_rank)
        )


def _sum(omit: Any = None) -> Any:
    return TRANSFORMS["Sum"]() if omit is None else patsy.Sum(omit)


def _treatment(reference: Any = None) -> Any:
    """A whole number that is no level is a position, as in patsy."""
    if isinstance(reference, int) and not isinstance(reference, bool):
        return patsy.Treatment(reference)
    return TRANSFORMS["Treatment"]() if reference is None else TRANSFORMS["Treatment"](reference)


def categorical(
    data: Any, contrasts: Any = None, *, contrast: Any = None, levels: Any = None, **keywords: Any
) -> Any:
    coding = contrasts if contrast is None else contrast
    if callable(coding):
        coding = coding()
    if hasattr(coding, "code_without_intercept"):
        coding = _FromPatsy(coding)
    factor = TRANSFORMS["C"](data, coding, levels=levels, **keywords)
    metadata = factor.__formulaic_metadata__

    def checked_encoder(values: Any, **arguments: Any) -> Any:
        column = pd.Series(getattr(values, "__wrapped__", values))
        # formulaic would only warn, and count the other values as the baseline.
        if levels is not None and (others := set(column.unique()).difference(levels)):
            raise ValueError(
                f"The factor has {messages.listing(sorted(others, key=str))} outside of the "
                f"nominated levels, {messages.listing(levels)}. Add them, or drop those rows."
            )
        return metadata.encoder(values, **arguments)

    return FactorValues(factor.__wrapped__, metadata=metadata.replace(encoder=checked_encoder))


CODINGS = {"C": categorical, "Sum": _sum, "Treatment": _treatment}
