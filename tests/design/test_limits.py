"""Input past a stated limit is refused in words, before the work that it would take."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from cases import gaussian

import gcmr
from gcmr.correlations import ARMA, Toeplitz

RANDOM = np.random.default_rng(0)
WIDE = pd.DataFrame(RANDOM.choice(list("abcdefghij"), (300, 40))).add_prefix("v")
WIDE["y"] = RANDOM.normal(size=300)
LONG = pd.DataFrame({"x": RANDOM.normal(size=30_000), "y": RANDOM.normal(size=30_000)})
LONG = LONG.assign(pair=LONG.index // 2, k=LONG.index % 2000, few=LONG.index % 400)
NAMES = list(WIDE.columns[:40])


def refusal(call):
    """Its message. It must need less memory than a few copies of the table."""
    gaussian("y ~ v0 + s(y, k=4)", WIDE.assign(x=1))  # which imports all that is needed
    tracemalloc.start()
    try:
        with pytest.raises((ValueError, MemoryError)) as caught:
            call()
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
    return str(caught.value)


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("*".join(NAMES), "too many terms, where the limit is 10,000"),
        (f"({'+'.join(NAMES)})**40", "too many terms"),
        (":".join(NAMES[:9]), "at least 1000000000 parameters but only 300 rows"),
        (":".join(f"I({name} > 'e')" for name in NAMES), "parameters but only 300 rows"),
        ("(" * 3000 + "v0" + ")" * 3000, "depth of brackets"),
        (":".join(["v0"] * 3000), "depth of products"),
        ("I(" + "+".join(["y"] * 300) + ")", "depth of a term's expression"),
        ("I(" + "-" * 9000 + "y)", "depth of a term's expression"),
        ("v0 + " * 50_000 + "v1", "formula's length"),
        (f"(1 | {'*'.join(NAMES[:9])})", "number of random terms"),
        ("bs(y, df=10**6)", "above the limit of 500"),
    ],
    ids=range(11),
)
def test_formulas(terms, words):
    assert words in refusal(lambda: gaussian(f"y ~ {terms}", WIDE))


@pytest.mark.parametrize(
    ("terms", "keywords", "words"),
    [
        ("C(pair)", {}, "widest term is 'C(pair)', is 15,000, above the limit of 10,000"),
        ("C(k)", {"memory_limit": 0.5}, "above the limit of 0.5 GiB"),
        ("s(x, k=5000)", {}, "above the limit of 500"),
        ("s(x, by=C(k))", {}, "number of curves"),
        ("(C(few % 50) | pair)", {}, "number of effects"),
        ("x", {"correlation": ARMA([1, 10**6], 0)}, "longest lag"),
        ("x", {"correlation": ARMA(10**9, 0)}, "longest lag"),
        ("x", {"correlation": ARMA(0, 0, (0, 3, 1000))}, "longest lag"),
        ("x", {"correlation": Toeplitz(500)}, "number of lags"),
        ("x", {"correlation": ARMA([100], 0), "memory_limit": 0.5}, "above the limit of 0.5 GiB"),
        ("x", {"correlation": ARMA(1, 0).by("k"), "groups": "k"}, "levels of 'k' is 2,000"),
        ("x", {"n_draws": 10**9}, "n_draws"),
    ],
)
def test_models(terms, keywords, words):
    assert words in refusal(lambda: gaussian(f"y ~ {terms}", LONG, **keywords))


def test_uses_of_a_fit():
    results = gaussian("y ~ C(few)", LONG[:1200], memory_limit=0.2).fit(cov_type="nonrobust")
    means = results.marginal_means("few")
    for call, words in (
        (means.contrast, "too many"),
        (partial(means.contrast, adjust="holm"), "79,800 contrasts would need"),
        (partial(results.t_test_pairwise, "C(few)"), "79,800 pairs would need"),
        (partial(results.simulate, 10**7), "Draw them in batches"),
        (partial(results.bootstrap, 10**9), "nrep"),
        (partial(results.predict, LONG), "Predict fewer at once"),
        (partial(results.model.fit, cov_type="HAC", cov_kwds={"maxlags": 10**9}), "maxlags"),
        (partial(gcmr.select_arma_order, "y ~ x", LONG, 99, 99, marginal="gaussian"), "orders"),
    ):
        assert words in refusal(call)
