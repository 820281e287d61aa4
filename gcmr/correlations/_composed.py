"""Sums and products of correlations."""

import copy
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain, product
from typing import Any

from .._support.types import Array
from ._base import Correlation
from ._layout import Layout, crossed_codes, joined_codes
from ._products import Product
from ._shared import Levels, Shared
from ._structure import Structure
from ._sums import Sum

_TIME_NEEDS = ("order", "levels", "steps")


class _Composed(Correlation):
    _is_composed = True

    def __init__(self, *parts: Correlation) -> None:
        if not parts or not all(isinstance(part, Correlation) for part in parts):
            raise TypeError(
                f"{type(self).__name__} takes correlations, as in Shared() + ARMA(1, 0)."
            )
        self.parts: tuple[Correlation, ...] = tuple(
            inner
            for part in parts
            for inner in (part.parts if isinstance(part, type(self)) else [part])
        )
        self.columns = tuple(self._gathered("columns"))

    def _gathered(self, attribute: str) -> list[Any]:
        lists: Iterable[Iterable[Any]] = (getattr(part, attribute) for part in self.parts)
        return list(dict.fromkeys(item for items in lists for item in items))

    @property
    def _time(self) -> str:  # type: ignore[override]
        return max((part._time for part in self.parts), key=_TIME_NEEDS.index)

    @property
    def _reads_time(self) -> bool:
        return any(part._reads_time for part in self.parts)

    @property
    def _needs_time(self) -> bool:  # type: ignore[override]
        return any(part._needs_time for part in self.parts)

    @property
    def _column_roles(self) -> dict[Any, str]:
        """A column that one part reads as a time is read so for all."""
        roles = [item for part in self.parts for item in part._column_roles.items()]
        return dict(sorted(roles, key=lambda item: item[1] == "time"))

    @property
    def _grouping_columns(self) -> list[Any]:
        return self._gathered("_grouping_columns")

    @property
    def _formulas(self) -> list[str]:
        return self._gathered("_formulas")

    @property
    def _labelled(self) -> dict[str, Array]:
        return {what: ids for part in self.parts for what, ids in part._labelled.items()}

    @property
    def _label(self) -> str:
        return ".".join(part._label for part in self.parts)

    def _without_rows(self, n_rows: int) -> Correlation:
        bare = copy.copy(self)
        bare.parts = tuple(part._without_rows(n_rows) for part in self.parts)
        return bare


class CorrelationSum(_Composed):
    """A weighted mean of correlations, which ``a + b`` makes.

    The weight of every term but the last is a parameter: its share of the latent variance. The
    shares come first, then the parameters of any slopes, and then the terms' own. If the sum would
    be singular on the rows, `Independence` is added as a last term.

    Parameters
    ----------
    *parts : Correlation
        The terms.
    """

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        return self._gathered("_id_terms")

    def _sets(self, layout: Layout) -> Array:
        return joined_codes([crossed_codes(part._sets(layout)) for part in self.parts])

    def _bind(self, layout: Layout) -> Structure:
        return Sum(layout, [part._bind(layout) for part in self.parts], self.parts)


class CorrelationProduct(_Composed):
    """The elementwise product of correlations, which ``a * b`` makes.

    Rows may repeat a factor's time, site or region, and that factor is then 1 between them.

    Parameters
    ----------
    *parts : Correlation
        The factors.
    """

    def __repr__(self) -> str:
        return " * ".join(
            f"({part!r})" if isinstance(part, CorrelationSum) else repr(part) for part in self.parts
        )

    @property
    def _needs_time(self) -> bool:  # type: ignore[override]
        """The order of the rows cannot say which of several sites' rows were at one time."""
        is_serial = any(part._time != "order" for part in self.parts)
        return super()._needs_time or (
            is_serial and any(part.columns or part._labelled for part in self.parts)
        )

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        choices = product(*(part._id_terms for part in self.parts))
        return [tuple(dict.fromkeys(chain(*choice))) for choice in choices]

    def _sets(self, layout: Layout) -> Array:
        return crossed_codes(*(part._sets(layout) for part in self.parts))

    def _bind(self, layout: Layout) -> Structure:
        levels = {
            at: part._bind(layout) for at, part in enumerate(self.parts) if isinstance(part, Shared)
        }
        groups = crossed_codes(layout.groups, *(part.units for part in levels.values()))
        within = replace(layout, groups=groups)
        factors = [levels.get(at) or part._bind(within) for at, part in enumerate(self.parts)]
        scaled = [
            Sum(layout, [factor], [part])
            if isinstance(factor, Levels) and factor.slopes
            else factor
            for factor, part in zip(factors, self.parts, strict=True)
        ]
        return Product(layout, scaled, self.parts)
