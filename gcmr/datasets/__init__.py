"""The real tables that the manual uses. Each keeps its own licence, which is not gcmr's."""

from importlib import resources as _resources

import pandas as _pd

from .._support.messages import require_choice as _require_choice

__all__ = ["available", "load"]

_FOLDER = _resources.files(__name__)


def available() -> _pd.DataFrame:
    """List the tables.

    Returns
    -------
    DataFrame
        By name: a ``description`` with the columns, the study to ``credit``, the package that is
        the ``source`` of the values, and the ``terms`` under which that package gives them.
    """
    paragraphs = _FOLDER.joinpath("NOTICE").read_text("utf-8").split("\n\n")[1:]
    entries = [
        dict(line.split(": ", 1) for line in text.replace("\n  ", " ").splitlines())
        for text in paragraphs
    ]
    return _pd.DataFrame(entries).set_index("name")


def load(name: str) -> _pd.DataFrame:
    """Read a table.

    Parameters
    ----------
    name : str
        One of those that `available` lists.

    Returns
    -------
    DataFrame
        A fresh copy, with its entry of `available` in ``attrs``.
    """
    listing = available()
    _require_choice("name", name, listing.index.tolist())
    with _FOLDER.joinpath(f"{name}.csv").open("rb") as file:
        table = _pd.read_csv(file)
    table.attrs = listing.loc[name].to_dict()
    return table
