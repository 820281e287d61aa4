"""A program written against a release keeps working: its names and signatures stay.

``python test_public_names.py`` lists the installed release in a file of its own.
"""

import importlib
import inspect
import json
from pathlib import Path

import pytest

import gcmr

HERE = Path(__file__).parent
MODULES = ["", ".correlations", ".datasets", ".exceptions", ".likelihoods", ".marginals"]
MODULES += [".model", ".results"]
# The arguments whose defaults have changed. The changelog gives each upgrade step.
NEW_DEFAULTS = {
    ("metric", "'euclidean'"): "None",
    ("cov_type", "'nonrobust'"): "'auto'",
    ("parameter_uncertainty", "False"): "None",
}


def signature(value):
    """Each argument's name, kind and default; or None for what cannot be called."""
    if not (inspect.isfunction(value) or inspect.ismethod(value) or inspect.isclass(value)):
        return None
    if inspect.isclass(value) and issubclass(value, Exception):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(value).parameters.values()
    ]


def is_made_by_users(kind):
    return kind.__module__ != "gcmr.results" and not any(
        phrase in kind.__doc__ for phrase in ("Made by", "from :meth:")
    )


def public_names():
    found = {}
    for module in (importlib.import_module(f"gcmr{name}") for name in MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}:{name}"
            is_result = inspect.isclass(value) and not is_made_by_users(value)
            found[path] = None if is_result else signature(value)
            for base in value.__mro__ if inspect.isclass(value) else ():
                members = vars(base) if base.__module__.startswith("gcmr") else ()
                for member in (member for member in members if member[0] != "_"):
                    found[f"{path}.{member}"] = signature(getattr(value, member))
    return found


def positional(arguments):
    return [name for name, kind, _ in arguments if kind.startswith("POSITIONAL")]


@pytest.mark.parametrize("release", sorted(path.stem for path in HERE.glob("*.json")))
def test_names_and_signatures_stay(release):
    for path, then in json.loads((HERE / f"{release}.json").read_text()).items():
        module, _, names = path.partition(":")
        value = importlib.import_module(module)
        for name in names.split("."):
            value = getattr(value, name)
        if then is None:
            continue
        now = signature(value)
        then = [[name, kind, NEW_DEFAULTS.get((name, old), old)] for name, kind, old in then]
        assert all(argument in now for argument in then), path
        assert positional(now)[: len(positional(then))] == positional(then), path
        added = [argument for argument in now if argument not in then]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), path


if __name__ == "__main__":
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(public_names().items()))
    with (HERE / f"{gcmr.__version__}.json").open("x") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
