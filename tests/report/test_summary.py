"""Summaries, other packages' tables, and pictures."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import example

import gcmr
from gcmr.correlations import ARMA

HOSTILE = "a_b & <i>"


@pytest.fixture(scope="module")
def hostile():
    data = example("negbin", "ar1")[0].rename(columns={"x": HOSTILE, "when": "=1+1", "y": "@y%"})
    return gcmr.gcmr(
        f"`@y%` ~ `{HOSTILE}` + `=1+1`",
        data,
        marginal="negbin",
        correlation=ARMA(1, 0),
        groups="id",
    ).fit(fixed={HOSTILE: 0.4})


def test_text_names_the_model_and_has_its_blocks(fitted):
    results = fitted("epilepsy_ar1")
    text = str(results.summary(alpha=0.1))
    for fact in (
        "Marginal: +NegativeBinomial",
        "Link: +log",
        r"Correlation: +ARMA\(1, 0\)",
        "Likelihood: +guided GHK",
        "Covariance Type: +nonrobust",
        f"AIC: +{results.aic:.3f}",
    ):
        assert re.search(fact, text)
    assert re.search(
        r"\nMean .*\nvisit:trt .*\nDispersion .*\ndispersion .*\nCorrelation .*\nar.L1",
        text,
        re.DOTALL,
    )
    printed = np.array(text.split("ar.L1")[1].split()[:6], float)
    expected = [
        results.params,
        results.bse,
        results.tvalues,
        results.pvalues,
        *(results.conf_int(0.1)[side] for side in (0, 1)),
    ]
    assert_allclose(printed, [values["ar.L1"] for values in expected], atol=6e-4)
    assert max(map(len, text.splitlines())) == 78
    assert_allclose(results.summary2().tables[1]["Std.Err."], results.bse)
    assert "ar.L1" in str(results.summary2())


@pytest.mark.parametrize("kind", ["summary", "summary2"])
def test_names_stay_text(hostile, kind):
    summary = getattr(hostile, kind)()
    for page in summary.as_html(), summary._repr_html_():
        assert "a_b &amp; &lt;i&gt;" in page
        assert "<i>" not in page
    latex = summary.as_latex()
    assert latex.count(r"a\_b \& \textless{}i\textgreater{}") == 2  # in the table, and as fixed
    assert not re.search(r"(?<!\\)[_%<]", latex)
    cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
    assert {HOSTILE, "'=1+1", "'@y%", f"{hostile.llf:.3f}"} <= set(cells)


def test_a_single_table_is_escaped_too(hostile):
    assert "&lt;i&gt;" in hostile.summary().tables[1].as_html()
    assert HOSTILE in str(hostile.summary().tables[1])


@pytest.mark.parametrize(
    ("name", "titles"),
    [
        ("polio", ["Autocorrelation", "Partial"]),
        ("lansing_poisson", ["Variogram", "Map"]),
        ("epilepsy_ar1", ["Residuals within", "Standardised group"]),
    ],
)
def test_diagnostics_suit_the_correlation(name, titles, fitted):
    axes = fitted(name).plot_diagnostics().axes
    assert all(
        ax.get_title().startswith(title)
        for ax, title in zip(axes, ["Normal Q-Q", "Residuals against", *titles], strict=False)
    )
    assert_allclose(
        axes[1].collections[0].get_offsets(),
        pd.concat([fitted(name).fittedvalues, fitted(name).quantile_residuals()], axis=1),
    )


def test_datasets_carry_their_credit():
    listing = gcmr.datasets.available()
    assert listing.notna().all().all()
    for name in listing.index:
        assert gcmr.datasets.load(name).attrs["terms"] == listing.loc[name, "terms"]
    assert gcmr.datasets.load("polio").shape == (168, 4)
