"""What is ambiguous or impossible gets a message with its cause, its rows and a remedy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from zoo import example, ladder

import gcmr
from gcmr import correlations as cr
from gcmr import marginals as mg
from gcmr.exceptions import DomainError

DATA = (
    example("poisson", "ar1", 4, 8)[0]
    .assign(rate=lambda d: (d["y"] + 1) / 20)
    .set_axis(range(100, 132))
)
SERIES = {"correlation": cr.ARMA(1, 0), "groups": "id", "time": "t"}
PLANE = ["east", "north"]


def spoil(**values):
    """The table with row 103 changed."""
    return DATA.assign(
        **{
            name: DATA[name].astype(object).mask(DATA.index == 103, value).infer_objects()
            for name, value in values.items()
        }
    )


REFUSALS = {
    "decimal commas": (
        "y ~ x",
        DATA.assign(x=DATA["x"].map(lambda v: f"{v:.2f}".replace(".", ","))),
        {},
        "'x' holds numbers as text.*rows 100, 101.*decimal=",
    ),
    "n/a": (
        "y ~ log(rate)",
        spoil(rate="n/a"),
        {},
        "'rate' holds numbers as text \\('n/a' in row 103\\).*to_numeric",
    ),
    "text response": ("y ~ x", spoil(y="n/a"), {}, "'y' holds numbers as text.*row 103"),
    "text offset": (
        "y ~ x",
        spoil(rate="?"),
        {"exposure": "rate"},
        "'rate' holds numbers as text.*row 103",
    ),
    "swappable dates": (
        "y ~ x",
        DATA.assign(t=DATA["t"].map(lambda t: f"0{t + 1}/02/2020")),
        SERIES,
        "day and month could swap.*rows 100.*format=",
    ),
    "repeated times": (
        "y ~ x",
        DATA,
        {**SERIES, "groups": None},
        "'t' repeat.*rows 100.*groups=.*Matern on one coordinate",
    ),
    "times off a grid": (
        "y ~ x",
        spoil(t=3.5),
        SERIES,
        "'t' lie on no grid.*row 103.*Matern on one coordinate",
    ),
    "instants off a grid": (
        "y ~ x",
        DATA.assign(t=pd.to_datetime(DATA["when"], unit="D")),
        SERIES,
        "no grid.*rows.*Matern",
    ),
    "words as times": (
        "y ~ x",
        DATA.assign(t=DATA["t"].map("visit {}".format)),
        SERIES,
        "text.*ordered categorical",
    ),
    "date covariate": (
        "y ~ t",
        DATA.assign(t=pd.to_datetime(DATA["t"], unit="D")),
        {},
        "'t' holds dates",
    ),
    "beta at 0": (
        "rate ~ x",
        spoil(rate=0.0),
        {"marginal": "beta"},
        "'rate' is outside the support of Beta in row 103.*0 < y < 1.*Binomial",
    ),
    "beta at 1": ("rate ~ x", spoil(rate=1.0), {"marginal": "beta"}, "support of Beta in row 103"),
    "gamma at 0": (
        "rate ~ x",
        spoil(rate=0.0),
        {"marginal": "gamma"},
        "support of Gamma in row 103",
    ),
    "negative count": (
        "y ~ x",
        spoil(y=-1),
        {},
        "support of Poisson in row 103 \\(-1.0\\).*whole numbers",
    ),
    "fractional count": (
        "y ~ x",
        spoil(y=1.5),
        {"marginal": "negbin"},
        "row 103 \\(1.5\\).*exposure=",
    ),
    "successes above trials": (
        "cbind(y, 20 - y) ~ x",
        spoil(y=21),
        {"marginal": "binomial"},
        "more successes than trials in row 103",
    ),
    "counts as binary": (
        "y ~ x",
        DATA,
        {"marginal": "binomial"},
        "more successes than trials.*cbind",
    ),
    "three labels": ("C(b) ~ x", DATA, {"marginal": "binomial"}, "3 labels.*Ordinal"),
    "unordered labels": (
        "g ~ x",
        DATA.assign(g=DATA["b"].map("level {}".format)),
        {"marginal": "ordinal"},
        "no order.*ordered=True",
    ),
    "two columns": ("y + t ~ x", DATA, {}, "two columns.*Binomial"),
    "infinite response": ("y ~ x", spoil(y=np.inf), {}, "'y' is not finite in row 103"),
    "infinite covariate": ("y ~ x", spoil(x=-np.inf), {}, "'x' is not finite in row 103"),
    "infinite under scale": ("y ~ scale(x)", spoil(x=np.inf), {}, "'x' is not finite in row 103 "),
    "log of zero": (
        "y ~ offset(log(rate))",
        spoil(rate=0.0),
        {},
        "offset\\(log\\(rate\\)\\) is not finite in row 103.*positive",
    ),
    "log of a negative": (
        "y ~ log(rate)",
        spoil(rate=-1.0),
        {},
        "'log\\(rate\\)' is not finite in row 103",
    ),
    "log of a negative response": (
        "log(rate) ~ x",
        spoil(rate=-1.0),
        {"marginal": "gaussian"},
        "not finite in row 103",
    ),
    "zero exposure": (
        "y ~ x",
        spoil(rate=0.0),
        {"exposure": "rate"},
        "'rate'\\) is not positive in row 103",
    ),
    "constant response": ("y ~ x", DATA.assign(y=2), {}, "'y' is constant"),
    "no rows": ("y ~ x", DATA.assign(x=np.nan), {}, "No rows are left.*'x' in 32"),
    "empty subset": ("y ~ x", DATA, {"subset": DATA["x"] > 99}, "No rows are left.*subset"),
    "missing raises": (
        "y ~ x",
        spoil(x=np.nan),
        {"missing": "raise"},
        "'x' is missing in row 103.*drop",
    ),
    "too many parameters": (
        "y ~ x",
        DATA[:4],
        {"correlation": cr.ARMA(2, 1)},
        "5 parameters but only 4 rows",
    ),
    "collinear": (
        "y ~ x + t + I(x - 2 * t)",
        DATA,
        {},
        "collinear: 'I\\(x - 2 \\* t\\)' is a combination of 'x', 't'",
    ),
    "collinear dispersion": (
        "y ~ x | t + I(t + 1)",
        DATA,
        {"marginal": "negbin"},
        "dispersion design is collinear",
    ),
    "no dispersion": ("y ~ x | t", DATA, {}, "Poisson has no dispersion"),
    "caret": ("y ~ x^2", DATA, {}, "\\^.*I\\(x\\*\\*2\\)"),
    "caret in I": ("y ~ I(t^2)", DATA, {}, "not a power"),
    "bare power": ("y ~ x + x**2", DATA, {}, "I\\(x\\*\\*2\\)"),
    "three parts": ("y ~ x | t | a", DATA, {}, "3 parts"),
    "empty part": ("y ~ x |", DATA, {}, "empty part"),
    "no response": ("~ x", DATA, {}, "one response"),
    "unknown column": ("y ~ raet", DATA, {}, "'raet'.*Did you mean 'rate'"),
    "unknown groups": ("y ~ x", DATA, {"groups": "idd"}, "no column 'idd' for groups=.*'id'"),
    "series in another order": (
        "y ~ x",
        DATA.reset_index()[::-1],
        {"groups": DATA.reset_index()["id"]},
        "by label or by position",
    ),
    "short array": ("y ~ x", DATA, {"groups": [1, 2]}, "groups has 2 values.*32 rows"),
    "misspelt marginal": ("y ~ x", DATA, {"marginal": "poison"}, "Did you mean 'poisson'"),
    "misspelt likelihood": ("y ~ x", DATA, {"likelihood": "gkh"}, "likelihood='gkh'"),
    "missing coordinate": (
        "y ~ x",
        spoil(east=np.nan),
        {"correlation": cr.Matern(PLANE)},
        "'east' is missing.*row 103",
    ),
    "latitude": (
        "y ~ x",
        spoil(north=91.0),
        {"correlation": cr.Matern(PLANE, metric="haversine")},
        "latitude 'north' is beyond 90 degrees in row 103",
    ),
    "repeated site": (
        "y ~ x",
        DATA,
        {"correlation": cr.Matern(["a", "b"])},
        "site repeats.*rows 100.*nugget=True",
    ),
    "wrong size of map": (
        "y ~ x",
        DATA,
        {"correlation": cr.CAR(ladder(10))},
        "adjacency has 10 rows, but the data have 32",
    ),
    "unknown region": (
        "y ~ x",
        spoil(t=55),
        {"correlation": cr.CAR(pd.DataFrame(np.argwhere(ladder(8))), "t"), "groups": "id"},
        "'t' has regions.*55, in row 103",
    ),
    "repeated region": (
        "y ~ x",
        DATA,
        {"correlation": cr.CAR(ladder(8), "t")},
        "repeats a region.*groups=",
    ),
    "lower above upper": (
        "interval(rate, x) ~ 1",
        spoil(rate=5.0).assign(x=1.0),
        {"marginal": "gaussian"},
        "lower end is above the upper in row 103",
    ),
    "status coded 1 and 2": (
        "rate ~ x",
        DATA,
        {"marginal": "weibull", "status": 1 + DATA["id"] % 2},
        "1 for observed.*2.0 in rows 108",
    ),
    "censored counts": ("y ~ x", DATA, {"status": DATA["id"] % 2}, "continuous marginal"),
    "groups of one only": (
        "y ~ x",
        DATA,
        {"correlation": cr.Exchangeable(), "groups": "x"},
        "Every group has one row",
    ),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_models(case):
    formula, data, keywords, message = REFUSALS[case]
    with pytest.raises(ValueError, match=message):
        gcmr.gcmr(formula, data, **{"marginal": "poisson", **keywords})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cr.CAR(np.triu(ladder(4))), "not symmetric: see entries \\(0, 1\\)"),
        (lambda: cr.CAR(np.ones((3, 4))), "square"),
        (lambda: cr.Pattern({"kin": np.ones((3, 3))}), "'kin' has a non-zero diagonal"),
        (lambda: cr.Matern(PLANE, nugget=0.2), "fixed="),
        (lambda: cr.Matern(), "coords or distances"),
        (lambda: cr.PoweredExponential(PLANE, 3), "at most 2"),
        (lambda: cr.ARMA(-1), "p must be a whole number"),
        (lambda: mg.NegativeBinomial(3), "p=3"),
        (lambda: mg.Poisson("lgo"), "Did you mean 'log'"),
        (lambda: gcmr.datasets.load("pollio"), "Did you mean 'polio'"),
    ],
)
def test_parts(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_misspelt_keywords_and_wrong_types():
    model = gcmr.gcmr("y ~ x", DATA, marginal="poisson", **SERIES)
    for call, error, message in (
        (lambda: gcmr.gcmr("y ~ x", DATA, marginal="poisson", group="id"), TypeError, "'group'"),
        (lambda: gcmr.GCMR(DATA["y"], marginal="poisson", ndraws=5), TypeError, "'ndraws'"),
        (
            lambda: gcmr.gcmr("y ~ x", DATA, marginal=sm.families.links.Log()),
            TypeError,
            "not a marginal",
        ),
        (
            lambda: gcmr.gcmr("y ~ x", DATA, marginal="poisson", correlation="ar1"),
            TypeError,
            "ARMA",
        ),
        (lambda: model.fit(max_iter=3), TypeError, "'max_iter'"),
        (lambda: model.fit(cov_type="HC1"), ValueError, "'HC1'"),
        (lambda: model.fit(cov_type="HAC", cov_kwds={"maxlag": 2}), ValueError, "'maxlag'"),
        (lambda: model.fit(fixed={"ar.l1": 0.1}), ValueError, "Did you mean 'ar.L1'"),
        (lambda: model.fit(fixed={"ar.L1": 1.0}), DomainError, "not stationary"),
        (lambda: model.fit([0, 0]), ValueError, "3 parameters"),
        (lambda: model.loglike([0, 0, 1.2]), DomainError, "ar.L1"),
        (lambda: model.loglike([np.nan, 0, 0.2]), DomainError, "'Intercept'"),
        (lambda: model.fit().get_prediction(DATA, ofset=0), TypeError, "Did you mean 'offset'"),
    ):
        with pytest.raises(error, match=message):
            call()


def test_codes_in_text_and_marked_factors_are_allowed():
    by_number = gcmr.gcmr("y ~ C(b)", DATA, marginal="poisson").fit()
    for formula, labels in ("y ~ b", ["0", "1", "2"]), ("y ~ C(b)", ["0.5", "1.5", "2+"]):
        results = gcmr.gcmr(
            formula, DATA.assign(b=DATA["b"].map(dict(enumerate(labels)))), marginal="poisson"
        ).fit()
        assert_allclose(results.params, by_number.params)
