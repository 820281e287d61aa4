"""The names that a formula takes from its caller, kept so that a saved fit can still predict."""

import importlib
import pickle
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from .._support.types import Array

_REMOVED = ("removed", None)


def callers_names(depth: int = 0) -> dict[str, Any]:
    """What the first frame outside this package can see, or one ``depth`` further out."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "gcmr":
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back or frame
    return {**frame.f_globals, **frame.f_locals}


def _freeze(value: Any) -> tuple[str, Any]:
    """Functions go by value, as a new process may lack the script that defined them."""
    import cloudpickle

    if isinstance(value, ModuleType):
        return "module", value.__name__
    return "pickle", cloudpickle.dumps(value)


class Scope:
    """Saved values are opened only when a prediction needs them, so a fit always loads."""

    def __init__(
        self, values: Mapping[str, Any], frozen: Mapping[str, tuple[str, Any]] | None = None
    ):
        self._values, self._frozen = dict(values), dict(frozen or {})

    def state(self) -> dict[str, tuple[str, Any]]:
        return {**{name: _freeze(value) for name, value in self._values.items()}, **self._frozen}

    def values(self) -> dict[str, Any]:
        for name, (kind, stored) in self._frozen.items():
            if name not in self._values and (kind, stored) != _REMOVED:
                thaw: Any = importlib.import_module if kind == "module" else pickle.loads
                self._values[name] = thaw(stored)
        return self._values

    def names(self) -> dict[str, Any]:
        """All that a term may use beside the columns."""
        return {**built_in(), **self.values()}

    def without(self, names: Iterable[str]) -> "Scope":
        removed = dict.fromkeys([*self.removed, *names], _REMOVED)
        return Scope({k: v for k, v in self.values().items() if k not in removed}, removed)

    @property
    def removed(self) -> list[str]:
        return [name for name, stored in self._frozen.items() if stored == _REMOVED]


@cache
def built_in() -> dict[str, Any]:
    """formulaic's transforms and ours. `lag`, `s` and `Q` belong to each evaluation."""
    from formulaic.transforms import TRANSFORMS

    from .contrasts import CODINGS

    transforms = {name: value for name, value in TRANSFORMS.items() if name not in ("lag", "Q")}
    functions = {name: getattr(np, name) for name in ("sqrt", "sin", "cos", "log1p", "pi")}
    return {**transforms, **CODINGS, **functions}


def cut_to_rows(values: Mapping[str, Any], keep: Array) -> dict[str, Any]:
    """The caller's values, with its tables and matrices cut to the rows in use."""
    return at_rows(values, np.flatnonzero(keep), len(keep))


def at_rows(values: Mapping[str, Any], rows: Array, n_rows: int) -> dict[str, Any]:
    taken = {
        name: value.iloc[rows].reset_index(drop=True) if hasattr(value, "iloc") else value[rows]
        for name, value in values.items()
        if isinstance(value, pd.DataFrame | np.ndarray) and value.shape[:1] == (n_rows,)
    }
    return {**values, **taken}
