"""What the tables of a report share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._storage.records import StoredAttributes

COLUMNS = ["estimate", "std err", "df", "statistic", "pvalue", "lower", "upper"]


class Table(StoredAttributes):
    """It prints, and shows in a notebook, as its frame."""

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str | None:
        return self.summary_frame()._repr_html_()


def flat(index: pd.Index) -> pd.Index:
    """A plain index, if it has one level."""
    return index.get_level_values(0) if index.nlevels == 1 else index


def with_level(index: pd.Index, labels: Sequence[Any], name: Any) -> pd.MultiIndex:
    """Each entry once for each of the labels, which are innermost."""
    outer = [index.get_level_values(at).repeat(len(labels)) for at in range(index.nlevels)]
    inner = pd.Index(labels)[np.tile(np.arange(len(labels)), len(index))]
    return pd.MultiIndex.from_arrays([*outer, inner], names=[*index.names, name])
