"""From the tree of a right side to its terms, by the algebra of Wilkinson and Rogers (1973)."""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product
from typing import NamedTuple

from .._support import limits, messages
from .tokens import Token, call_arguments, column_of, source, spelling
from .tree import Atom, Bar, Node, Product, Sum, atoms, not_a_power

_LITERAL = "\0"  # before a factor that is a number, which no column's name can be taken for
_REPEATS = 10  # times that a product may give each of its terms
INTERCEPT = f"{_LITERAL}1"


@dataclass(frozen=True)
class Side:
    """The terms of one linear predictor, in order of degree."""

    terms: list[list[str]]  # the factors of each: a column's name, some Python or a literal
    offsets: list[str]

    @property
    def factors(self) -> list[str]:
        """Those that are evaluated, the offsets' expressions among them."""
        texts = [text for term in self.terms for text in term if not is_literal(text)]
        return list(dict.fromkeys(texts + self.offsets))

    @property
    def identity(self) -> Hashable:
        """The same for every way to write it."""
        return frozenset(map(frozenset, self.terms)), frozenset(self.offsets)


@dataclass(frozen=True)
class RandomTerm:
    """What a bar's term gives one grouping."""

    columns: tuple[str, ...]
    slopes: str  # as written
    are_correlated: bool
    apart: tuple[str, ...]  # each term of the slopes as a right side of its own
    identity: Hashable  # the same for every way to write it


def is_literal(factor: str) -> bool:
    return factor.startswith(_LITERAL)


def literal_text(factor: str) -> str:
    return factor.removeprefix(_LITERAL)


class _Factor(NamedTuple):
    text: str
    source: str
    offset: str | None = None  # its argument, if it is a call of offset


_Term = dict[str, _Factor]  # by their texts
_Terms = dict[Hashable, _Term | RandomTerm]  # an ordered set


def _require_few(count: int, limit: int = limits.TERMS) -> None:
    if count > limit:
        raise ValueError(
            f"The formula expands to too many terms, where the limit is {limits.TERMS:,}. Leave "
            "out the highest interactions, as (a + b + c)**2 does."
        )


def _as_set(terms: Iterable[_Term]) -> _Terms:
    found: _Terms = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
    _require_few(len(found))
    return found


def _crossed(left: list[_Term], right: list[_Term]) -> list[_Term]:
    _require_few(len(left) * len(right), _REPEATS * limits.TERMS)
    return [a | b for a, b in product(left, right)]


def _by_degree(terms: Iterable[_Term | RandomTerm]) -> list[_Term]:
    plain = (term for term in terms if isinstance(term, dict))
    return sorted(plain, key=lambda term: sum(not is_literal(text) for text in term))


def _is_bare_python(atom: Atom) -> bool:
    return any(token.kind == "symbol" for token in atom.tokens[1:])


class _Expansion:
    """``rest`` are the columns that a dot stands for."""

    def __init__(self, side: Sum, columns: Collection[str], rest: Sequence[str] | None) -> None:
        self.side, self.columns, self.rest = side, columns, rest
        # Only patsy takes bare Python, so such a side's coefficients are named as it names them.
        self.like_patsy = any(map(_is_bare_python, atoms(side)))

    def _named(self, name: str) -> _Factor:
        text = f"Q({name})" if name in ("0", "1") else name  # or it would pass for the intercept
        return _Factor(text, name if name.isidentifier() else f"`{name}`")

    def _factor(self, tokens: Sequence[Token]) -> _Factor:
        first = tokens[0]
        if first.is_symbol(".") and source(tokens) in self.columns:
            return self._named(source(tokens))
        if len(tokens) > 1 or first.kind not in ("name", "backticks", "number"):
            code = first.inside if len(tokens) == 1 and first.text == "{" else tokens
            text, arguments = self._spelt(code), call_arguments(tokens, "offset")
            if arguments is not None and (len(arguments) != 1 or not arguments[0]):
                raise ValueError(f"In {text}, offset(...) must stand alone and have one argument.")
            return _Factor(text, source(tokens), self._spelt(arguments[0]) if arguments else None)
        if first.kind == "number" and (first.text == "1" or first.text not in self.columns):
            return _Factor(_LITERAL + first.text, first.text)
        return self._named(first.text.strip("`"))._replace(source=first.text)

    def _spelt(self, tokens: Sequence[Token]) -> str:
        return spelling(tokens, self.columns, self.like_patsy)

    def _atom(self, node: Atom) -> _Terms:
        if not (len(node.tokens) == 1 and node.tokens[0].is_symbol(".")):
            found = [self._factor(node.tokens)]
        elif self.rest is None:
            raise ValueError(f"In {source(self.side.tokens)}, name the columns that . stands for.")
        else:
            found = list(map(self._named, self.rest))
        return _as_set({factor.text: factor} for factor in found)

    def _sum(self, node: Sum, found: _Terms) -> _Terms:
        for sign, item in node.items:
            is_zero = isinstance(item, Atom) and source(item.tokens) == "0"
            own = self._intercept() if is_zero else self.terms(item)
            if (sign > 0) != is_zero:
                found |= {key: term for key, term in own.items() if key not in found}
            else:
                for key in own:
                    found.pop(key, None)
            _require_few(len(found))
        return found

    @staticmethod
    def _intercept() -> _Terms:
        return _as_set([{INTERCEPT: _Factor(INTERCEPT, "1")}])

    def _operand(self, node: Node, of: Product) -> list[_Term]:
        terms = list(self.terms(node).values())
        if any(isinstance(term, RandomTerm) for term in terms):
            raise ValueError(f"In {source(of.tokens)}, a term such as (1 | id) must stand alone.")
        return terms  # type: ignore[return-value]

    def _product(self, node: Product) -> _Terms:
        left = self._operand(node.left, node)
        if node.operator == "**":
            power = source(node.right.tokens)
            message = not_a_power(source(node.tokens), "**")
            is_name = isinstance(node.left, Atom) and node.left.tokens[-1].kind == "name"
            if is_name or not power.isdigit() or not int(power):
                raise ValueError(message)
            if len(left) == 1:
                messages.warn(message, UserWarning)
            terms = left
            for _ in range(min(int(power), len(left)) - 1):
                terms = list(_as_set(_crossed(terms, left)).values())  # type: ignore[arg-type]
            return _as_set(terms)
        right = self._operand(node.right, node)
        if node.operator == "/":
            common: _Term = reduce(dict.__or__, left, {})
            return _as_set([*left, *(common | term for term in right)])
        crossed = _crossed(left, right)
        return _as_set([*left, *right, *crossed] if node.operator == "*" else crossed)

    def _bar(self, node: Bar) -> _Terms:
        names = [column_of(atom.tokens) for atom in atoms(node.grouping)]
        groupings = _Groupings(node.grouping, self.columns, None).terms(node.grouping)
        is_valid = all(names) and all(isinstance(term, dict) for term in groupings.values())
        if not (is_valid and groupings) or len(node.grouping.items) > 1:
            raise ValueError(
                f"In {source(node.tokens)}, what follows the | must be columns joined by :, / or "
                "*, as in (1 | a / b)."
            )
        inner = _Expansion(node.slopes, self.columns, None)
        side, nested = inner.whole()
        if nested or side.offsets:
            raise ValueError(f"In {source(node.tokens)}, what precedes the | must be plain terms.")
        apart = tuple(
            "1" if list(term) == [INTERCEPT] else "0 + " + ":".join(f.source for f in term.values())
            for term in _by_degree(inner.every_term().values())
        )
        is_single = len(side.terms) == 1 and not side.factors
        found: _Terms = {}
        for columns in _by_degree(groupings.values()):
            key = frozenset(columns), side.identity, node.are_correlated or is_single
            text = source(node.slopes.tokens)
            found[key] = RandomTerm(tuple(columns), text, key[2], apart, key)
        return found

    def terms(self, node: Node) -> _Terms:
        if isinstance(node, Sum):
            return self._sum(node, {})
        if isinstance(node, Product):
            return self._product(node)
        return self._atom(node) if isinstance(node, Atom) else self._bar(node)

    def every_term(self) -> _Terms:
        return self._sum(self.side, self._intercept())

    def _require_no_arithmetic(self, terms: list[_Term]) -> None:
        """A number may scale a term, as in 2:x. In x / 100 or x * 2 it only seems to."""
        variables = [frozenset(text for text in term if not is_literal(text)) for term in terms]
        has_number = any(
            not own and list(term) != [INTERCEPT]
            for own, term in zip(variables, terms, strict=True)
        )
        if has_number or len(set(variables)) < len(variables):
            raise ValueError(
                f"The terms {source(self.side.tokens)!r} cannot be parsed: a number is no term. "
                "Put arithmetic in I(...)."
            )

    def whole(self) -> tuple[Side, list[RandomTerm]]:
        found = self.every_term().values()
        terms, offsets = [], []
        self._require_no_arithmetic(_by_degree(found))
        for term in _by_degree(found):
            own = [factor.offset for factor in term.values() if factor.offset]
            if own and len(term) > 1:
                raise ValueError(
                    f"In {':'.join(map(literal_text, term))}, offset(...) must stand alone and "
                    "have one argument."
                )
            offsets += own
            terms += [] if own else [list(term)]
        with_bars = [term for term in found if isinstance(term, RandomTerm)]
        limits.require(
            "The number of random terms", len(with_bars), limits.RANDOM_TERMS, "Drop some"
        )
        return Side(terms, offsets), with_bars


class _Groupings(_Expansion):
    """What follows a bar has only columns, however they are wrapped."""

    def _atom(self, node: Atom) -> _Terms:
        name = column_of(node.tokens) or ""
        return _as_set([{name: _Factor(name, name)}])


def expand(
    side: Sum, columns: Collection[str], rest: Sequence[str] | None = None
) -> tuple[Side, list[RandomTerm]]:
    """The plain terms and those with a bar. ``rest`` are the columns that a dot stands for."""
    return _Expansion(side, columns, rest).whole()
