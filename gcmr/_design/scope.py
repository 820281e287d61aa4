"""The names that a formula takes from its caller, kept so that a saved fit can still predict."""

import importlib
import pickle
import re
import sys
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd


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
            if name not in self._values:
                thaw: Any = importlib.import_module if kind == "module" else pickle.loads
                self._values[name] = thaw(stored)
        return self._values

    def evaluate(self, expression: str, table: pd.DataFrame) -> Any:
        """A response or an offset, with the functions that the terms may use."""
        from formulaic.transforms import TRANSFORMS

        code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", expression)
        names = {**TRANSFORMS, **BUILT_IN, **self.values(), **dict(table.items())}
        with np.errstate(all="ignore"):  # the caller names the rows that are not finite
            return eval(code, {**names, "Q": table.__getitem__, "C": pd.Categorical})


BUILT_IN = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "log1p": np.log1p, "pi": np.pi}
