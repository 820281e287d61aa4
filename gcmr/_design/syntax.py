"""The outer grammar of ``response ~ mean | dispersion``. formulaic parses the terms."""

import keyword
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

_QUOTED = r"`[^`]*`|\"[^\"]*\"|'[^']*'"
_NAME = r"(?<![\w.])[^\W\d][\w.]*"
_TOKEN = re.compile(rf"(?P<quoted>{_QUOTED})|(?P<name>{_NAME})(?P<next>\s*(\(|=(?!=)))?")
_STAND_IN = re.compile(r"_column_([0-9a-f]*)_")
_STARTS_OPERAND = re.compile(r"(^|[-+*/:,(\[{<>=~&|%!])\s*$")
_ENDS_OPERAND = re.compile(r"\s*($|[-+*/:,)\]}<>=&|%!.])")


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


def stand_in(name: str) -> str:
    """An identifier for any name."""
    return f"_column_{name.encode().hex()}_"


def from_stand_in(identifier: str) -> str:
    match = _STAND_IN.fullmatch(identifier)
    return bytes.fromhex(match[1]).decode() if match else identifier


def without_stand_ins(text: str) -> str:
    def spelt(match: re.Match[str]) -> str:
        name = from_stand_in(match[0])
        return name if name.isidentifier() else f"`{name}`"

    return _STAND_IN.sub(spelt, text)


def _python_misreads(name: str) -> bool:
    """Python reserves some names, and respells others: the micro sign becomes a Greek mu."""
    is_reserved = keyword.iskeyword(name) and name not in ("True", "False", "None")
    return is_reserved or (name.isidentifier() and unicodedata.normalize("NFKC", name) != name)


def with_stand_ins(text: str, for_backticks: bool = False) -> str:
    """Replace the names that Python would misread and, if asked, all those in backticks."""

    def replace(match: re.Match[str]) -> str:
        if match["quoted"]:
            name = match["quoted"][1:-1]
            is_replaced = match[0][0] == "`" and (for_backticks or _python_misreads(name))
            return stand_in(name) if is_replaced else match[0]
        name = match["name"].partition(".")[0]
        before, after = text[: match.start()], text[match.start() + len(name) :]
        is_operand = _STARTS_OPERAND.search(before) and _ENDS_OPERAND.match(after)
        if _python_misreads(name) and (is_operand or not keyword.iskeyword(name)):
            return stand_in(name) + match[0][len(name) :]
        return match[0]

    return _TOKEN.sub(replace, text)


def quote_columns(text: str, columns: Collection[str]) -> str:
    """Put backticks round names with dots, and round whole terms such as 2019 that name columns."""

    def quote(match: re.Match[str]) -> str:
        if match[0] in ("`0`", "`1`"):  # formulaic would take these for the intercept
            return f"Q({match[0][1]})"
        is_dotted = match["name"] and "." in match["name"] and match["name"] in columns
        return f"`{match[0]}`" if is_dotted and not match["next"] else match[0]

    terms = split_outside_brackets(text, "+")
    numbered = [term.isdigit() and int(term) > 1 and term in columns for term in terms]
    if any(numbered):
        quoted = (f"`{t}`" if is_name else t for t, is_name in zip(terms, numbered, strict=True))
        text = " + ".join(quoted)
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
