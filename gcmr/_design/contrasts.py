"""patsy's ways to code a factor that formulaic lacks. Imported only to evaluate a formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts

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


def categorical(data: Any, contrasts: Any = None, *, contrast: Any = None, **keywords: Any) -> Any:
    coding = contrasts if contrast is None else contrast
    if callable(coding):
        coding = coding()
    if hasattr(coding, "code_without_intercept"):
        coding = _FromPatsy(coding)
    return TRANSFORMS["C"](data, coding, **keywords)


CODINGS = {"C": categorical, "Sum": _sum, "Treatment": _treatment}
