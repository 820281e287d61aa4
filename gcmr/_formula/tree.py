"""The tree of ``response ~ mean | dispersion``, with the operators of R and of lme4."""

from collections.abc import Iterator
from dataclasses import dataclass

from .._support import limits
from .tokens import Token, Tokens, call_arguments, source, split, tokenize, walk

# From the loosest to the tightest. Sums are looser still.
_PRODUCTS = (("*", "/", "%in%"), (":",), ("**",))
_OPERATORS = ("+", "-", *(operator for level in _PRODUCTS for operator in level))
_BARS = ("|", "||")


@dataclass(frozen=True)
class Atom:
    """A column, a number, the dot or some Python."""

    tokens: Tokens


@dataclass(frozen=True)
class Sum:
    items: tuple[tuple[int, "Node"], ...]  # each with its sign
    tokens: Tokens


@dataclass(frozen=True)
class Product:
    operator: str
    left: "Node"
    right: "Node"
    tokens: Tokens


@dataclass(frozen=True)
class Bar:
    """``(slopes | grouping)``, or with two bars if the slopes are not correlated."""

    slopes: Sum
    grouping: Sum
    are_correlated: bool
    tokens: Tokens


Node = Atom | Sum | Product | Bar


@dataclass(frozen=True)
class Left:
    kind: str  # "plain", "counts" or "interval"
    parts: list[str]  # the expression of each column
    name: str


@dataclass(frozen=True)
class Formula:
    text: str
    response: Left
    mean: Sum
    dispersion: Sum | None


def atoms(node: Node) -> Iterator[Atom]:
    """Those outside the bars' terms."""
    if isinstance(node, Atom):
        yield node
    elif isinstance(node, Product):
        yield from (*atoms(node.left), *atoms(node.right))
    elif isinstance(node, Sum):
        yield from (atom for _, item in node.items for atom in atoms(item))


def _operators(tokens: Tokens, *wanted: str) -> list[int]:
    """Their places. A sign that follows another symbol, as in x > -1, is no operator of its own."""
    return [
        at
        for at, token in enumerate(tokens)
        if at
        and token.is_symbol(*wanted)
        and (tokens[at - 1].kind != "symbol" or tokens[at - 1].text == ".")
    ]


def _in_brackets(token: Token) -> Node:
    bars = [each.text for each in token.inside if each.is_symbol(*_BARS)]
    if not bars:
        return _sum(token.inside, [token])
    sides = split(token.inside, *_BARS)
    if len(sides) != 2 or not all(sides):
        raise ValueError(f"{source([token])} must have terms, one | or ||, and then columns.")
    return Bar(_sum(sides[0], [token]), _sum(sides[1], [token]), bars == ["|"], [token])


def _product(tokens: Tokens, context: Tokens) -> Node:
    if not tokens or tokens[0].is_symbol(*_OPERATORS) or tokens[-1].is_symbol(*_OPERATORS):
        raise ValueError(
            f"The terms {source(context)!r} cannot be parsed: an operator lacks a term beside it. "
            "Put arithmetic in I(...)."
        )
    for level in _PRODUCTS:
        if places := _operators(tokens, *level):
            at = places[-1]
            left, right = _product(tokens[:at], context), _product(tokens[at + 1 :], context)
            return Product(tokens[at].text, left, right, tokens)
    return _in_brackets(tokens[0]) if len(tokens) == 1 and tokens[0].is_round else Atom(tokens)


def _sum(tokens: Tokens, context: Tokens) -> Sum:
    items, cuts = [], _operators(tokens, "+", "-")
    for first, end in zip([0, *cuts], [*cuts, len(tokens)], strict=True):
        sign = 1
        while first < end and tokens[first].is_symbol("+", "-"):
            sign, first = -sign if tokens[first].text == "-" else sign, first + 1
        items.append((sign, _product(tokens[first:end], context)))
    return Sum(tuple(items), tokens)


def _chain(tokens: Tokens) -> int:
    """The most operators of products above any atom. A call holds Python, which has none."""
    longest = 0
    for term in split(tokens, "+", "-", "~", *_BARS):
        is_call = [False, *(token.kind == "name" for token in term)]
        inner = [own.inside for at, own in enumerate(term) if own.is_round and not is_call[at]]
        count = sum(token.is_symbol(*_OPERATORS) for token in term)
        longest = max(longest, count + max(map(_chain, inner), default=0))
    return longest


def _tokens_of(text: str) -> Tokens:
    tokens = tokenize(text)
    if any(token.is_symbol("^") for token in walk(tokens)):
        raise ValueError(not_a_power(text, "^"))
    remedy = "Leave out the highest interactions"
    limits.require("The depth of products", _chain(tokens), limits.FORMULA_DEPTH, remedy)
    return tokens


def not_a_power(text: str, operator: str) -> str:
    return (
        f"{text!r} uses {operator}, which is not a power here. Write I(x**2) for a square, or "
        "(a + b)**2 for all interactions."
    )


def parse_response(tokens: Tokens) -> Left:
    ends, counts = (call_arguments(tokens, name) for name in ("interval", "cbind"))
    parts = ends or counts or split(tokens, "+")
    kind = "interval" if ends else "counts" if counts or len(parts) > 1 else "plain"
    if kind != "plain" and (len(parts) != 2 or not all(parts)):
        raise ValueError(
            f"The response {source(tokens)!r} must have two columns, as in cbind(successes, "
            "failures) or interval(lower, upper)."
        )
    return Left(kind, list(map(source, parts)), source(tokens).replace("`", ""))


def parse_side(text: str, keyword: str) -> Sum:
    """The right side that a keyword such as ``zero=`` gives alone."""
    tokens = _tokens_of(text) if isinstance(text, str) else ()
    tokens = tokens[1:] if tokens and tokens[0].is_symbol("~") else tokens
    if not tokens or len(split(tokens, "~", *_BARS)) > 1:
        raise ValueError(f'{keyword}= takes the right side of a formula, such as "x + z".')
    return _sum(tokens, tokens)


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise TypeError(f'The formula must be a string such as "y ~ x", not {type(text).__name__}.')
    sides = split(_tokens_of(text), "~")
    if len(sides) != 2 or not sides[0] or len(split(sides[0], *_BARS)) > 1:
        raise ValueError(f"{text!r} must have one response, then ~, then the terms.")
    if len(split(sides[1], "||")) > 1:
        raise ValueError(f"{text!r} has || outside brackets. Write such a term as (days || id).")
    parts = split(sides[1], "|")
    if len(parts) > 2 or not all(parts):
        raise ValueError(
            f"{text!r} has {'an empty part' if len(parts) <= 2 else f'{len(parts)} parts'}. Write "
            "one or two parts: response ~ mean terms | dispersion terms. A term such as (1 | id) "
            "needs its brackets."
        )
    mean, *dispersion = (_sum(part, part) for part in parts)
    return Formula(text, parse_response(sides[0]), mean, dispersion[0] if dispersion else None)
