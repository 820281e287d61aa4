"""The outer grammar of ``response ~ mean | dispersion``. formulaic parses the terms."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

_QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_NAME = r"(?<![\w.])[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"Q\(\s*(?P<q>{_QUOTED})\s*\)|(?P<quoted>{_QUOTED})|(?P<name>{_NAME})(?P<next>\s*(\(|=(?!=)))?"
)
_READS_OTHER_ROWS = re.compile(r"\b(shift|diff|rolling|ewm|pct_change|cum\w+|lag)\s*\(")


def _masked(text: str) -> str:
    """The text with whatever is in quotes blanked out, at the same length."""
    return re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, depth, start = [], 0, 0
    for at, character in enumerate(_masked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and depth == 0:
            parts.append(text[start:at].strip())
            start = at + 1
    return [*parts, text[start:].strip()]


def call_arguments(text: str, function: str) -> list[str] | None:
    """The arguments if the whole text is one call of ``function``."""
    match = re.fullmatch(rf"{function}\s*\((.*)\)", text, re.DOTALL)
    if match is None or len(split_outside_brackets(_masked(text).replace(")", ")\0"), "\0")) != 2:
        return None
    return split_outside_brackets(match[1], ",")


def names_in(text: str, columns: Collection[Any]) -> tuple[list[str], list[str]]:
    """The columns that the text reads, and the other names in it."""
    used, others = dict[str, None](), dict[str, None]()
    for match in _TOKEN.finditer(text):
        if match["q"] or (match["quoted"] or " ")[0] == "`":
            name, is_column = (match["q"] or match["quoted"])[1:-1], True
        elif match["name"] and "=" not in (match["next"] or ""):
            name = match["name"].partition(".")[0]
            is_column = not match["next"] or name != match["name"]
        else:
            continue
        (used if is_column and name in columns else others)[name] = None
    return list(used), list(others)


def reads_other_rows(text: str) -> bool:
    return bool(_READS_OTHER_ROWS.search(_masked(text)))


def quote_dotted(text: str, columns: Collection[Any]) -> str:
    """Put backticks round column names with dots, which Python would read as attributes."""

    def quote(match: re.Match[str]) -> str:
        is_dotted = match["name"] and "." in match["name"] and match["name"] in columns
        return f"`{match[0]}`" if is_dotted and not match["next"] else match[0]

    return _TOKEN.sub(quote, text)


def expand_dot(text: str, columns: list[Any]) -> str:
    everything = "(" + (" + ".join(f"`{name}`" for name in columns) or "1") + ")"
    for match in reversed(list(re.finditer(r"(?<![\w.)\]])\.(?![\w.])", _masked(text)))):
        text = text[: match.start()] + everything + text[match.end() :]
    return text


@dataclass(frozen=True)
class Parts:
    response: str
    mean: str
    dispersion: str | None


def split_formula(formula: str) -> Parts:
    if not isinstance(formula, str):
        raise TypeError(
            f'The formula must be a string such as "y ~ x", not {type(formula).__name__}.'
        )
    formula, masked = " ".join(formula.splitlines()), _masked(formula)
    terms = split_outside_brackets(formula.replace("~", "+"), "+")
    if "^" in masked or any(re.match(r"[\w.]+\s*\*\*", _masked(term)) for term in terms):
        raise ValueError(
            f"{formula!r} uses {'^' if '^' in masked else '**'}, which is not a power here. Write "
            "I(x**2) for a square, or (a + b)**2 for all interactions."
        )
    if any(len(split_outside_brackets(term[1:], "|")) > 1 for term in terms if term[:1] == "("):
        raise ValueError(
            f"{formula!r} has a random effect such as (1 | id). Here dependence belongs to the "
            'correlation: give groups="id" with correlation=Exchangeable(), or use Crossed.'
        )
    sides = split_outside_brackets(formula, "~")
    if len(sides) != 2 or not sides[0] or len(split_outside_brackets(sides[0], "|")) > 1:
        raise ValueError(f"{formula!r} must have one response, then ~, then the terms.")
    parts = split_outside_brackets(sides[1], "|")
    if len(parts) > 2 or not all(parts):
        raise ValueError(
            f"{formula!r} has {'an empty part' if len(parts) <= 2 else f'{len(parts)} parts'}. "
            "Write one or two parts: response ~ mean terms | dispersion terms."
        )
    return Parts(sides[0], parts[0], parts[1] if len(parts) == 2 else None)
