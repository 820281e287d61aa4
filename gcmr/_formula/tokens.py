"""The tokens of a formula, nested by their brackets, and the Python that a run of them spells."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from .._support import limits

_TOKEN = re.compile(
    r"""(?P<space>\s*)(?:
        (?P<backticks>`[^`]*`)
      | (?P<string>[rbfRBF]{0,2}(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<name>\w[^\s!-\-/:-@\[-^`{-~]*)
      | (?P<symbol>%in%|\|\||\*\*|//|[<>=!]=|\S)
    )""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_STAND_IN = re.compile(r"_column_([0-9a-f]*)_")


@dataclass(frozen=True)
class Token:
    """A pair of brackets is one token, whose ``text`` is the first of them."""

    kind: str  # "backticks", "string", "number", "name", "symbol" or "brackets"
    text: str
    space: str = ""  # before it
    inside: tuple["Token", ...] = ()

    def is_symbol(self, *texts: str) -> bool:
        return self.kind == "symbol" and self.text in texts

    @property
    def is_round(self) -> bool:
        return self.kind == "brackets" and self.text == "("


Tokens = Sequence[Token]


def tokenize(text: str) -> tuple[Token, ...]:
    remedy = "Compute its terms as columns, or give the design as an array"
    limits.require("The formula's length", len(text), limits.FORMULA_CHARACTERS, remedy)
    found: list[Token] = []
    unclosed: list[tuple[Token, list[Token]]] = []  # an opening bracket, and the tokens before it
    for match in _TOKEN.finditer(text):
        kind = str(match.lastgroup)
        token = Token(kind, match[kind], re.sub(r"\s", " ", match["space"]))
        if token.is_symbol("`", '"', "'"):
            raise ValueError(f"{text!r} has a {token.text} that is never closed.")
        if token.is_symbol(*_CLOSERS):
            unclosed.append((token, found))
            found = []
            limits.require("The depth of brackets", len(unclosed), limits.FORMULA_DEPTH, remedy)
        elif not token.is_symbol(*_CLOSERS.values()):
            found.append(token)
        elif unclosed and _CLOSERS[unclosed[-1][0].text] == token.text:
            opening, before = unclosed.pop()
            found = [*before, Token("brackets", opening.text, opening.space, tuple(found))]
        else:
            raise ValueError(f"{text!r} has a {token.text} that closes no bracket.")
    if unclosed:
        raise ValueError(f"{text!r} has a {unclosed[-1][0].text} that is never closed.")
    return tuple(found)


def walk(tokens: Tokens) -> Iterator[Token]:
    for token in tokens:
        yield token
        yield from walk(token.inside)


def split(tokens: Tokens, *separators: str) -> list[Tokens]:
    """At the separators that are in no brackets."""
    cuts = [at for at, token in enumerate(tokens) if token.is_symbol(*separators)]
    return [tokens[first + 1 : end] for first, end in zip([-1, *cuts], [*cuts, None], strict=True)]


def call_arguments(tokens: Tokens, *functions: str) -> list[Tokens] | None:
    """The arguments, if the tokens are one call of one of the functions."""
    if len(tokens) == 2 and tokens[0].text in functions and tokens[1].is_round:
        return split(tokens[1].inside, ",")
    return None


def column_of(tokens: Tokens) -> str | None:
    """The name inside what is no more than a column, such as C(Q("a b"), Sum)."""
    tokens = (call_arguments(tokens, "C", "factor", "as.factor") or [tokens])[0]
    tokens = (call_arguments(tokens, "Q") or [tokens])[0]
    if len(tokens) != 1 or tokens[0].kind in ("symbol", "brackets"):
        return None
    return tokens[0].text[1:-1] if tokens[0].kind in ("backticks", "string") else tokens[0].text


def source(tokens: Tokens) -> str:
    """As the user wrote them."""
    return "".join(
        token.space + token.text + _closed(token, source(token.inside)) for token in tokens
    ).strip()


def _closed(token: Token, inside: str) -> str:
    return inside + _CLOSERS[token.text] if token.kind == "brackets" else ""


# As Python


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


def _name_in_python(tokens: Tokens, at: int, columns: Collection[str]) -> str:
    """Python reserves some names, and respells others: the micro sign becomes a Greek mu."""
    name, before, after = tokens[at].text, tokens[at - 1 : at], tokens[at + 1 : at + 2]
    is_variable = not (after and (after[0].is_round or after[0].is_symbol("=")))
    if "." in name and name in columns and is_variable:
        return stand_in(name)
    first, dot, rest = name.partition(".")
    if keyword.iskeyword(first) and first not in ("True", "False", "None"):
        starts_operand = not before or (before[0].kind == "symbol" and before[0].text != ".")
        ends_operand = dot or not after or (after[0].kind == "symbol" and after[0].text != "~")
        is_misread = bool(starts_operand and ends_operand)
    else:
        is_misread = unicodedata.normalize("NFKC", first) != first
    return stand_in(first) + dot + rest if is_misread else name


def _in_python(tokens: Tokens, columns: Collection[str]) -> str:
    words = []
    for at, token in enumerate(tokens):
        if token.kind == "backticks":
            word = stand_in(token.text[1:-1])
        elif token.kind == "name":
            word = _name_in_python(tokens, at, columns)
        else:
            word = token.text + _closed(token, _in_python(token.inside, columns))
        words.append(token.space + word)
    return "".join(words).strip()


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


def as_python(tokens: Tokens, columns: Collection[str]) -> ast.Expression:
    """With stand-ins for the names that Python would not take for one variable."""
    what, remedy = "The depth of a term's expression", "Compute it as a column before fitting"
    try:
        tree = ast.parse(_in_python(tokens, columns), mode="eval")
    except (RecursionError, MemoryError):  # which are the parser's own limits
        raise ValueError(
            f"{what} is far above the limit of {limits.EXPRESSION_DEPTH}. {remedy}."
        ) from None
    except SyntaxError as error:
        raise ValueError(
            f"{source(tokens)!r} is neither a column of the data nor an expression ({error.msg}). "
            'Write an awkward name as Q("a b"), and put a + between terms.'
        ) from None
    limits.require(what, _depth(tree), limits.EXPRESSION_DEPTH, remedy)
    return tree


def spelling(tokens: Tokens, columns: Collection[str], like_patsy: bool) -> str:
    """One text for all the ways to space some Python. It names the coefficients."""
    tree = as_python(tokens, columns)
    if not like_patsy:
        return without_stand_ins(ast.unparse(tree))
    from patsy import EvalFactor

    return without_stand_ins(EvalFactor(_in_python(tokens, columns)).code)
