"""Only nested fits get a p-value."""

import numpy as np
import pytest
from zoo import example

import gcmr
from gcmr import correlations as cr
from gcmr import marginals as mg

pytestmark = pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
DATA = example("negbin", "ar1", 20, 5)[0].assign(
    e=lambda d: 1 + d["east"], half=lambda d: d["id"] % 10
)


def fit(
    formula="y ~ x", marginal="gaussian", correlation=None, fixed=None, groups="id", **keywords
):
    model = gcmr.gcmr(
        formula, DATA, marginal=marginal, correlation=correlation, groups=groups, **keywords
    )
    return model.fit(fixed=fixed)


def with_correlation(correlation, **keywords):
    return {"correlation": correlation, **keywords}


POISSON, WIDER = {"marginal": "poisson"}, {"formula": "y ~ x + north"}
AR1, PLANE = with_correlation(cr.ARMA(1, 0)), ["east", "north"]
NESTED = {
    "recoded terms": ({"formula": "y ~ t"}, {"formula": "y ~ C(t)"}),
    "an offset set free": ({**POISSON, "exposure": "e"}, {**POISSON, "formula": "y ~ x + log(e)"}),
    "a fixed value set free": ({"fixed": {"x": 1}}, {}),
    "a dispersion formula": ({}, {"formula": "y ~ x | north"}),
    "overdispersion": (POISSON, {"marginal": "negbin"}),
    "a constant under any link": (
        {**POISSON, "formula": "y ~ 1"},
        {"marginal": mg.Poisson("sqrt")},
    ),
    "a longer memory": (AR1, with_correlation(cr.ARMA(1, 1))),
    "every lag": (AR1, with_correlation(cr.Toeplitz(4))),
    "every pair": (with_correlation(cr.Exchangeable()), with_correlation(cr.Unstructured())),
    "a nugget": (
        with_correlation(cr.Matern(PLANE)),
        with_correlation(cr.Matern(PLANE, nugget=True)),
    ),
    "a second factor": (
        with_correlation(cr.Exchangeable()),
        with_correlation(cr.Crossed("id", "t"), groups=None),
    ),
}
NOT_NESTED = {
    "exposure": (POISSON, {**POISSON, **WIDER, "exposure": "e"}),
    "link": (POISSON, {**WIDER, "marginal": mg.Poisson("sqrt")}),
    "dispersion terms": ({"formula": "y ~ x | e"}, {"formula": "y ~ x | t + north"}),
    "fixed values": ({**WIDER, "fixed": {"x": 0, "north": 0}}, {**WIDER, "fixed": {"x": 1}}),
    "variance function": ({"marginal": mg.NegativeBinomial(1)}, {**WIDER, "marginal": "negbin"}),
    "too few lags": (AR1, with_correlation(cr.Toeplitz(2))),
    "fixed correlation": (AR1, {"formula": "y ~ x + north + e", **AR1, "fixed": {"ar.L1": 0.1}}),
    "groups": (AR1, {**WIDER, **AR1, "groups": "half"}),
    "smoothness": (
        with_correlation(cr.Matern(PLANE)),
        with_correlation(cr.Matern(PLANE, 2.5, True)),
    ),
}


@pytest.mark.parametrize("case", NESTED)
def test_nested(case):
    smaller, larger = (fit(**keywords) for keywords in NESTED[case])
    assert gcmr.compare(smaller, larger)["pvalue"].iloc[1] == larger.compare_lr_test(smaller)[1]


@pytest.mark.parametrize("case", NOT_NESTED)
def test_not_nested(case):
    smaller, larger = (fit(**keywords) for keywords in NOT_NESTED[case])
    assert np.isnan(gcmr.compare(smaller, larger)["pvalue"].iloc[1])
    with pytest.warns(UserWarning, match="not nested, so there is no p-value"):
        assert np.isnan(larger.compare_lr_test(smaller)[1])


def test_fits_without_their_data_go_by_their_terms():
    fits = [fit(**POISSON), fit(**POISSON, **WIDER), fit(**POISSON, **WIDER, exposure="e")]
    expected = gcmr.compare(*fits[:2])["pvalue"].iloc[1]
    for each in fits:
        each.remove_data()
    assert gcmr.compare(*fits[:2])["pvalue"].iloc[1] == expected
    assert np.isnan(gcmr.compare(*fits[::2])["pvalue"].iloc[1])
