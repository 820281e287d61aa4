"""The base class of correlations, with the noise, sums, products and levels that it makes."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, product
from typing import Any

import numpy as np
import pandas as pd

from .._structures.by_level import ByLevel, level_codes
from .._structures.clustered import Noise
from .._structures.kinship import keep_diagonal_of_tree
from .._structures.layout import Layout, crossed_codes, joined_codes
from .._structures.levels import Levels
from .._structures.products import Product
from .._structures.structure import Structure
from .._structures.sums import Sum
from .._structures.user import UserStructure
from .._support import limits, messages
from .._support.transforms import Parameter, check_all
from .._support.types import Array
from .._tables import levels
from .._tables.labelled import Labels
from .._tables.privacy import holds_data

_TIME_NEEDS = ("order", "levels", "steps")


class Correlation:
    """Base class of correlations.

    A subclass sets ``parameters`` and defines `matrix`. It holds no fitted state. Any two
    correlations add, as a weighted mean, and multiply, entry by entry.

    Attributes
    ----------
    parameters : sequence of Parameter
        Names, starting values and ranges.
    columns : sequence of str
        The columns of the data that `matrix` reads. None unless set.
    """

    parameters: Sequence[Parameter] = ()
    columns: Sequence[Any] = ()

    # What it needs of `time`: "order", "levels" (no repeats in a group) or "steps" (and a grid).
    _time = "order"
    _is_composed = False  # if it is, rows may repeat a time, and noise is added where needed
    _splits_rows = False  # whether as a factor it separates the rows as `groups` does
    # Its attributes that are lists, but hold no data.
    _orders_and_names: tuple[str, ...] = ("parameters", "columns")
    _needs_time = False  # whether the order of the rows cannot stand in for it

    def matrix(self, params: Array, rows: pd.DataFrame) -> Array:
        """The correlation matrix of one group.

        Parameters
        ----------
        params : ndarray
            Values of ``parameters``, in order. A built-in correlation takes those that its
            results list.
        rows : DataFrame
            The group's rows in time order, with ``time`` and the ``columns``. Rows with missing
            values are absent, so take lags from ``rows["time"]`` and not from positions.

        Returns
        -------
        ndarray
            Symmetric, with ones on the diagonal. Where it is not positive definite, the optimiser
            steps back.
        """
        if self._is_users:
            raise NotImplementedError(
                f"{type(self).__name__} must define matrix(self, params, rows)."
            )
        layout = Layout.of_group(rows, self.columns, self._formulas, self._time == "steps")
        structure = CorrelationSum(self)._bind(layout) if self._formulas else self._bind(layout)
        values = np.array(params, dtype=float, ndmin=1)
        if values.shape != (len(structure.names),):
            raise ValueError(
                f"On these rows {self!r} has {len(structure.names)} parameters "
                f"({', '.join(structure.names)}), but params has shape {values.shape}."
            )
        check_all(structure.blocks, values)
        with np.errstate(all="ignore"):
            return structure.matrix(values, np.arange(len(rows)))

    def matrix_derivatives(self, params: Array, rows: pd.DataFrame) -> Array | None:
        """Derivatives of `matrix`, if known.

        Parameters
        ----------
        params : ndarray
            As for `matrix`.
        rows : DataFrame
            As for `matrix`.

        Returns
        -------
        ndarray or None
            One matrix for each parameter. None, the default, asks for central differences.
        """
        return None

    def by(self, column: Any) -> "Correlation":
        """The same correlation, with its own parameters for each level of a column.

        Parameters
        ----------
        column : str
            It must be constant among the rows that the correlation connects.

        Returns
        -------
        Correlation
            Its parameters are named as ``ar.L1[Female]``. The levels have the same variance, or
            with random slopes the same residual variance, unless a dispersion part sets them apart.

        Examples
        --------
        >>> from gcmr.correlations import Exchangeable
        >>> Exchangeable().by("zygosity")
        Exchangeable().by('zygosity')
        """
        return CorrelationByLevel(self, column)

    def __add__(self, other: "Correlation") -> "Correlation":
        return CorrelationSum(self, other) if isinstance(other, Correlation) else NotImplemented

    def __radd__(self, other: int) -> "Correlation":
        """For the built-in ``sum``, which starts from zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: "Correlation") -> "Correlation":
        return CorrelationProduct(self, other) if isinstance(other, Correlation) else NotImplemented

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()})"

    @property
    def _is_users(self) -> bool:
        return type(self)._bind is Correlation._bind

    @property
    def _reads_time(self) -> bool:
        """Whether `time` sets correlations, as it may in a user's matrix, or only an order."""
        return self._time != "order" or self._is_users

    @property
    def _column_roles(self) -> dict[Any, str]:
        """The columns that hold "ids" or a "time", for the readers of those."""
        return {}

    @property
    def _grouping_columns(self) -> list[Any]:
        """The columns without which a row is incomplete, as it is without its group."""
        return []

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        """As a sum of terms: the columns in which two rows must agree for each term to link them.

        Noise is no term, and one with no columns may link any rows of a group.
        """
        return [()]

    def _sets(self, layout: Layout) -> Array:
        """Codes of the sets of rows that it leaves independent as ``groups`` would."""
        return layout.groups

    @property
    def _formulas(self) -> list[str]:
        """Those whose designs it reads from the layout."""
        return []

    @property
    def _label(self) -> str:
        """For the name of its share in a sum."""
        return type(self).__name__.lower()

    @property
    def _labelled(self) -> dict[str, Labels]:
        """Those of each array that is matched to the rows of the data by its labels."""
        return {}

    def _without_data(self) -> "Correlation":
        """A copy for ``remove_data``, which can only be printed."""
        bare = copy.copy(self)
        for name, value in vars(self).items():
            if name not in self._orders_and_names and holds_data(value):
                vars(bare)[name] = None
        return bare

    def _with_noise(self) -> "Correlation":
        return CorrelationSum(self, Independence())

    def _arguments(self) -> str:
        return ""

    def _bind(self, layout: Layout) -> Structure:
        return UserStructure(self, layout)


class Independence(Correlation):
    """No correlation: the fit is that of the marginal regression alone."""

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        return []

    def _sets(self, layout: Layout) -> Array:
        return np.arange(len(layout))

    def _bind(self, layout: Layout) -> Structure:
        return Noise(layout)


class _Composed(Correlation):
    _is_composed = True

    def __init__(self, *parts: Correlation) -> None:
        if not parts or not all(isinstance(part, Correlation) for part in parts):
            raise TypeError(
                f"{type(self).__name__} takes correlations, as in Shared() + ARMA(1, 0)."
            )
        flat = (part.parts if isinstance(part, type(self)) else [part] for part in parts)
        self.parts: tuple[Correlation, ...] = tuple(chain(*flat))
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
    def _labelled(self) -> dict[str, Labels]:
        return {what: ids for part in self.parts for what, ids in part._labelled.items()}

    @property
    def _labels(self) -> list[str]:
        return [part._label for part in self.parts]

    @property
    def _label(self) -> str:
        return ".".join(self._labels)

    def _without_data(self) -> Correlation:
        bare = copy.copy(self)
        bare.parts = tuple(part._without_data() for part in self.parts)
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
        terms = [part._bind(layout) for part in self.parts]
        if not layout.is_of_old_file:
            keep_diagonal_of_tree(terms)
        return Sum(layout, terms, self._labels, list(map(repr, self.parts)))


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
        sets = (part._sets(layout) for part in self.parts if part._splits_rows)
        within = replace(layout, groups=crossed_codes(layout.groups, *sets))
        factors = [part._bind(layout if part._splits_rows else within) for part in self.parts]
        scaled = [
            CorrelationSum(part)._bind(layout) if isinstance(own, Levels) and own.slopes else own
            for own, part in zip(factors, self.parts, strict=True)
        ]
        return Product(layout, scaled, self._labels)


class CorrelationByLevel(_Composed):
    """A correlation with its own parameters for each level of a column, which ``a.by`` makes.

    Parameters
    ----------
    correlation : Correlation
        What each level has.
    column : str
        Of the levels.
    """

    def __init__(self, correlation: Correlation, column: Any) -> None:
        if not np.isscalar(column) or isinstance(correlation, CorrelationByLevel):
            raise ValueError('.by takes one column, as in .by("sex"). Combine several into one.')
        super().__init__(correlation._with_noise() if correlation._splits_rows else correlation)
        self.column, self.columns = column, tuple(dict.fromkeys([*self.columns, column]))

    def __repr__(self) -> str:
        is_compound = isinstance(self.parts[0], _Composed)
        return ("({!r}).by({!r})" if is_compound else "{!r}.by({!r})").format(
            *self.parts, self.column
        )

    @property
    def _is_composed(self) -> bool:  # type: ignore[override]
        return self.parts[0]._is_composed

    @property
    def _column_roles(self) -> dict[Any, str]:
        return {self.column: "ids"} | super()._column_roles

    @property
    def _grouping_columns(self) -> list[Any]:
        return [*super()._grouping_columns, self.column]

    @property
    def _id_terms(self) -> list[tuple[Any, ...]]:
        return self.parts[0]._id_terms

    def _sets(self, layout: Layout) -> Array:
        return self.parts[0]._sets(layout)

    def _with_noise(self) -> Correlation:
        return self.parts[0]._with_noise().by(self.column)

    def _bind(self, layout: Layout) -> Structure:
        values = layout.column(self.column)
        labels = levels.in_order(pd.Series(values[~layout.is_new]))
        if not layout.is_of_old_file:
            what, remedy = f"The number of levels of {self.column!r}", "Merge some of them"
            limits.require(what, len(labels), limits.BY_LEVELS, remedy)
        codes = level_codes(values, labels, self.column, layout.labels)
        parts = [
            self.parts[0]._bind(replace(layout, served=codes == at)) for at in range(len(labels))
        ]
        for total in (
            inner for part in parts for inner, _ in part.walk() if isinstance(inner, Sum)
        ):
            total.is_per_residual = not layout.is_of_old_file
        if not parts[0].names:
            raise ValueError(f"{self.parts[0]!r} has no parameters to differ by {self.column!r}.")
        varies = pd.Series(codes).groupby(parts[0].units).transform("nunique").to_numpy() > 1
        if varies.any():
            raise ValueError(
                f"Column {self.column!r} varies among rows that {self.parts[0]!r} connects: "
                f"{messages.rows(layout.labels, varies)}. Separate its levels with groups=, or "
                "correct the column."
            )
        return ByLevel(layout, parts, self.column, labels, codes)
