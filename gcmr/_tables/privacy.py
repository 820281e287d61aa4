"""Whether an object could hold anyone's data, for ``remove_data``.

Its kind decides, and never its length: five numbers may be five patients' weights. Single values,
modules and code hold none. Any table, array, mapping or list does, and so does what refers to one.
"""

import datetime
import numbers
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

_SINGLE = (
    type(None),
    numbers.Number,
    str,
    np.generic,
    np.dtype,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    ModuleType,
)


def _global_names(code: CodeType) -> set[str]:
    inner = (_global_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _is_saved_by_name(value: Any) -> bool:
    """A function or class of an importable module. cloudpickle names itself in any other."""
    import cloudpickle

    return b"cloudpickle" not in cloudpickle.dumps(value)


def _of_function(function: FunctionType) -> Iterator[Any]:
    yield from (cell.cell_contents for cell in function.__closure__ or ())
    yield from map(function.__globals__.get, _global_names(function.__code__))
    yield from function.__defaults__ or ()
    yield from {**(function.__kwdefaults__ or {}), **vars(function)}.values()


def _parts(value: Any) -> list[Any] | None:
    """What would be saved with the value, or None if it is itself a container of data."""
    if isinstance(value, _SINGLE):
        return []
    if isinstance(value, FunctionType | type | np.ufunc) and _is_saved_by_name(value):
        return []
    if isinstance(value, FunctionType):
        return list(_of_function(value))
    if isinstance(value, type):
        own = (each for name, each in vars(value).items() if name[0] != "_" or name[1] != "_")
        methods = (each for each in vars(value).values() if isinstance(each, FunctionType))
        return [*value.__bases__, *own, *methods]
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple | set | Mapping):  # such as a cache of functions
        items = list(value.values() if isinstance(value, Mapping) else value)
        return items if all(map(callable, items)) else None
    if isinstance(value, Collection) or hasattr(value, "__array__"):
        return None
    recipe = value.__reduce_ex__(4)
    if isinstance(recipe, str):
        return []
    maker, arguments, state = recipe[0], recipe[1], recipe[2] if len(recipe) > 2 else None
    return [maker, *arguments, *(state.values() if isinstance(state, dict) else [state])]


def holds_data(value: Any) -> bool:
    """Whether saving the value would save a container, or anything that cannot be looked into."""
    pending, seen = [value], {}
    while pending:
        if id(each := pending.pop()) in seen:
            continue
        seen[id(each)] = each  # kept, so that no other object takes its id
        try:
            parts = _parts(each)
        except (TypeError, ValueError):  # it cannot be pickled, or has a variable with no value
            return True
        if parts is None:
            return True
        pending += parts
    return False
