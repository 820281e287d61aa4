"""lme4's terms in brackets, such as ``(days | subject)``, as `Shared` correlations."""

import re

from ..correlations import Shared
from . import syntax
from .terms import factor_column


def _column(text: str, term: str) -> str:
    name = factor_column(re.sub(r"^(as\.)?factor\(", "C(", text))
    if not name or (text[0] != "`" and "(" not in text and re.search(r"[-+*~|]", name)):
        raise ValueError(
            f"In {term}, what follows the | must be columns joined by : or /, as in (1 | a / b)."
        )
    return name


def _groupings(text: str, term: str) -> list[list[str]]:
    """a / b stands for a and a:b."""
    groupings, outer = [], list[str]()
    for level in syntax.split_outside_brackets(text, "/"):
        inner = (syntax.call_arguments(level, "") or [level])[0]
        outer = outer + [_column(name, term) for name in syntax.split_outside_brackets(inner, ":")]
        groupings.append(list(dict.fromkeys(outer)))
    return groupings


def _uncorrelated(slopes: str) -> list[str]:
    terms = syntax.split_outside_brackets(re.sub(r"-\s*1\b", "+ 0", slopes), "+")
    return ["1"] * ("0" not in terms) + [f"0 + {t}" for t in terms if t not in ("", "0", "1")]


def _shared(term: str) -> list[Shared]:
    slopes, *between, grouping = syntax.split_outside_brackets(term[1:-1], "|")
    if between not in ([], [""]) or not slopes or not grouping:
        raise ValueError(f"{term} must have terms, one | or ||, and then columns.")
    return [
        Shared(*columns, slopes=side)
        for columns in _groupings(grouping, term)
        for side in (_uncorrelated(slopes) if between else [slopes])
    ]


def split_random_terms(side: str) -> tuple[str, list[Shared]]:
    """The other terms of a right side, and these."""
    others, shared = list[str](), list[Shared]()
    for term in syntax.split_outside_brackets(side, "+"):
        first, *removed = syntax.split_outside_brackets(term, "-")
        inside = syntax.call_arguments(first, "")
        if inside and len(syntax.split_outside_brackets(first[1:-1], "|")) > 1:
            shared += _shared(first)
            others = (others or ["1"]) if removed else others
            others[-1:] = [" - ".join([last, *removed]) for last in others[-1:]]
        elif any(
            part[:1] == "(" and len(syntax.split_outside_brackets(part[1:-1], "|")) > 1
            for sign in "*:"
            for part in syntax.split_outside_brackets(term, sign)
        ):
            raise ValueError(f"In {term}, a term such as (1 | id) must stand alone.")
        else:
            others.append(term)
    return " + ".join(others) or "1", shared
