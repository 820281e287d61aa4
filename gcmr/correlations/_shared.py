"""A level, and perhaps slopes, that some rows share."""

from typing import Any

import numpy as np

from .._structures.layout import Layout, crossed_codes
from .._structures.levels import Levels
from .._structures.shares import Slopes
from .._structures.structure import Structure
from .._support import limits
from .._support.types import Array
from ._base import Correlation


class Shared(Correlation):
    """1 between the rows of a group that agree in all the columns, and 0 between the others.

    As a term of a sum it is a mixed model's random effect, and its parameter ``corr.<columns>``
    is its share of the latent variance. As a factor of a product it separates the rows as
    ``groups`` does. Alone, it gets `Independence` as a second term.

    Parameters
    ----------
    *columns : str
        With none, the whole group shares it, and the share is ``corr.shared``. A row that lacks
        one of them is incomplete.
    slopes : str, optional
        The right side of a formula, with an intercept unless it has ``0 +``. The term is then
        x_i' G x_j, and the model's ``variance`` says what becomes of the uneven diagonal. G has the
        share as its intercept's variance, standard deviations ``corr.<columns>.<slope>.sd`` in the
        same units, and correlations such as ``corr.<columns>.Intercept.<slope>``. Shares are those
        of a row whose slopes' covariates are zero.
    correlated : bool, default True
        False makes G diagonal, as ``(days || subject)`` does.

    Examples
    --------
    >>> from gcmr.correlations import ARMA, Shared
    >>> Shared("school") + Shared("school", "class")
    Shared('school') + Shared('school', 'class')
    >>> Shared(slopes="days") + ARMA(1, 0)
    Shared(slopes='days') + ARMA(1, 0)
    """

    _is_composed = _splits_rows = True

    correlated = True

    def __init__(self, *columns: Any, slopes: str | None = None, correlated: bool = True) -> None:
        if not all(map(np.isscalar, columns)) or len(set(columns)) < len(columns):
            raise ValueError('Shared takes distinct column names, as in Shared("school", "class").')
        if not (slopes is None or (isinstance(slopes, str) and slopes.strip())):
            raise ValueError(
                f'slopes={slopes!r} must be the right side of a formula, as in "days".'
            )
        self.columns = columns
        self.slopes = None if slopes is None or slopes.strip() == "1" else slopes.strip()
        self.correlated = bool(correlated) or self.slopes is None

    @property
    def _column_roles(self) -> dict[Any, str]:
        return dict.fromkeys(self.columns, "ids")

    @property
    def _grouping_columns(self) -> list[Any]:
        return list(self.columns)

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        return [tuple(self.columns)]

    def _sets(self, layout: Layout) -> Array:
        return crossed_codes(layout.groups, *map(layout.codes, self.columns))

    @property
    def _formulas(self) -> list[str]:
        return [self.slopes] if self.slopes else []

    @property
    def _label(self) -> str:
        return ".".join(map(str, self.columns)) or "shared"

    def _arguments(self) -> str:
        keywords = [f"slopes={text!r}" for text in self._formulas]
        keywords += ["correlated=False"] * (not self.correlated)
        return ", ".join([*map(repr, self.columns), *keywords])

    def _bind(self, layout: Layout) -> Structure:
        levels = Levels(layout, self._sets(layout), repr(self), self.columns)
        if self.slopes:
            names, design = layout.design(self.slopes)
            if not names:
                raise ValueError(f"{self!r} has neither a level nor a slope. Leave it out.")
            if not layout.is_of_old_file:
                what, remedy = (
                    f"The number of effects of {self!r}",
                    "For a factor, write (1 | id:g)",
                )
                limits.require(what, len(names), limits.SLOPES, remedy)
            if names != ["Intercept"]:
                has_intercept = names[0] == "Intercept"
                described = self._label, self.slopes, names
                levels.slopes = Slopes(*described, design, has_intercept, self.correlated)
        return levels
