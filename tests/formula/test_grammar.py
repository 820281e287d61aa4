"""Our terms against formulaic's, and those with a bar against lme4's."""

import pytest
from formulaic import Formula
from hypothesis import given, settings
from hypothesis import strategies as st

from gcmr._design.random_terms import as_shared
from gcmr._formula.expansion import expand, literal_text
from gcmr._formula.tree import parse_formula


def expanded(right):
    return expand(parse_formula(f"y ~ {right}").mean, ())


def joined(inner):
    pairs = st.tuples(inner, st.sampled_from(["+", ":", "*", "/"]), inner)
    return st.one_of(
        pairs.map(" ".join),
        pairs.map(lambda parts: f"({' '.join(parts)})"),
        inner.map(lambda text: f"((e + f + {text}) ** 2)"),
    )


atoms = st.sampled_from(["a", "b", "c", "log(d)", "I(a - 1)", "C(b, Sum)", "`x y`"])


@settings(max_examples=200)
@given(st.recursive(atoms, joined, max_leaves=6), st.sampled_from(["", "- 1", "+ 0", "- a:b"]))
def test_terms_and_their_order_are_formulaics(terms, tail):
    ours = [set(map(literal_text, term)) for term in expanded(f"{terms} {tail}")[0].terms]
    assert ours == [{each.expr for each in term.factors} for term in Formula(f"{terms} {tail}")]


# From findbars in lme4 1.1-31, with each term's slopes and then its columns.
LME4 = {
    "(1 | a / b / c)": ["1 | a", "1 | a:b", "1 | a:b:c"],
    "(1 | a / b:c)": ["1 | a", "1 | a:b:c"],
    "(x | a / b)": ["x | a", "x | a:b"],
    "(x * z || a)": ["1 | a", "0 + x | a", "0 + z | a", "0 + x:z | a"],
    "((x + z) || a)": ["1 | a", "0 + x | a", "0 + z | a"],
    "(0 + x + z || a)": ["0 + x | a", "0 + z | a"],
    "(x + z - 1 || a)": ["0 + x | a", "0 + z | a"],
    "(I(x - 1) || a)": ["1 | a", "0 + I(x - 1) | a"],
    "(x / z || a)": ["1 | a", "0 + x | a", "0 + x:z | a"],
    "((x + z)**2 || a)": ["1 | a", "0 + x | a", "0 + z | a", "0 + x:z | a"],
    "(x * z - x || a)": ["1 | a", "0 + z | a", "0 + x:z | a"],
    "(x:z || a)": ["1 | a", "0 + x:z | a"],
    "(x || a / b)": ["1 | a", "0 + x | a", "1 | a:b", "0 + x | a:b"],
}
BEYOND_LME4 = {
    "(1 | a * b)": ["1 | a", "1 | b", "1 | a:b"],
    "(x | a) + (1 + x | a)": ["x | a"],
    "(1 | a / b) - (1 | a)": ["1 | a:b"],
}


@pytest.mark.parametrize(("written", "expected"), (LME4 | BEYOND_LME4).items())
def test_terms_with_a_bar(written, expected):
    side, with_bars = expanded(f"x + {written}")
    found = as_shared(with_bars, lambda slopes: True)
    assert [f"{term.slopes or 1} | {':'.join(term.columns)}" for term in found] == expected
    assert side == expanded("x")[0]


@pytest.mark.parametrize("symbol", ["|", "||", "~", ")", "+ (1 | a)"])
def test_symbols_in_names_and_strings_are_no_operators(symbol):
    side, with_bars = expanded(f"`u {symbol}` + I(g == '{symbol}')")
    assert (side.factors, with_bars) == ([f"u {symbol}", f"I(g == '{symbol}')"], [])


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + (1 | a", "never closed"),
        ("x + 1 | a)", "closes no bracket"),
        ("x + (1 | a | b)", "one . or"),
        ("x + (| a)", "must have terms"),
        ("x + x || a", "outside brackets"),
        ("x + ((1 | b) | a)", "plain terms"),
        ("x +", "lacks a term"),
        ("x / 100", "arithmetic in I"),
        ("x^2", "not a power"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(ValueError, match=message):
        expanded(right)
