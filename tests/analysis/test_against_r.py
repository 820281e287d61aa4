"""Reports against emmeans, car, lmerTest and pbkrtest, whose answers ``reports.R`` stored."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gcmr
from gcmr.correlations import Unstructured
from gcmr.marginals import Hurdle

DATA = Path(__file__).parents[1] / "data"
TRIAL, R = pd.read_csv(DATA / "trial.csv"), json.loads((DATA / "reports.json").read_text())
REML, ADJUSTED = {"reml": True}, {"reml": True, "cov_type": "kenward-roger"}
MMRM = {"correlation": Unstructured(), "groups": "id", "time": "visit"}
PLOTS = "score ~ arm * C(visit) + site * age + (1 | id)"
MODELS = {
    "mmrm": ("score ~ arm * C(visit) + age + site | C(visit)", "gaussian", MMRM, REML),
    "slopes": ("score ~ arm * visit + site + (visit | id)", "gaussian", {}, ADJUSTED),
    "plots": (PLOTS, "gaussian", {}, REML),
    "adjusted": (PLOTS, "gaussian", {}, ADJUSTED),
    "hurdle": ("events ~ arm * site + age", Hurdle("poisson"), {"zero": "arm"}, {}),
    "ordinal": ("grade ~ arm * site + age", "ordinal", {}, {}),
    "rates": ("events ~ arm * poly(age, 2) + site", "poisson", {"exposure": "days"}, {}),
    "sums": ("events ~ arm * site + age + offset(log(days))", "poisson", {}, {}),
    "nested": ("events ~ site / arm + age", "poisson", {}, {}),
}


@cache
def fit(name):
    formula, marginal, keywords, options = MODELS[name]
    return gcmr.gcmr(formula, TRIAL, marginal=marginal, **keywords).fit(
        **{"cov_type": "nonrobust"} | options
    )


def means(name, *arguments, **keywords):
    return fit(name).marginal_means(*arguments, **keywords)


MEANS = {
    "mmrm": lambda: means("mmrm", "arm", "visit").contrast(adjust=None).summary_frame(),
    "slopes_trends": lambda: means("slopes", "arm", slope="visit").summary_frame(),
    "plots_dunnett": lambda: means("plots", "visit").contrast("control").summary_frame(),
    "hurdle_ratios": lambda: means("hurdle", "arm", "site").contrast(of="linear").summary_frame(),
    "ordinal_latent": lambda: means("ordinal", "arm").summary_frame(linear=True),
    "ordinal_probabilities": lambda: means("ordinal", "arm", "site").summary_frame(),
    "rates_means": lambda: means("rates", "arm", at={"days": 30, "age": [45, 60]}).summary_frame(),
    "rates_trends": lambda: means("rates", "arm", slope="age").summary_frame(),
}
TESTS = {
    "slopes_f": lambda: fit("slopes").anova()[2:],
    "plots_satterthwaite": lambda: fit("plots").anova(3),
    "plots_kenward_roger": lambda: fit("adjusted").anova(3),
    "hurdle_terms": lambda: fit("hurdle").anova()[:-1],
    "ordinal_lr": lambda: fit("ordinal").anova(test="lr"),
    "rates_terms": lambda: fit("rates").anova(),
    "sums_lr": lambda: fit("sums").anova(3, "lr"),
    "nested_terms": lambda: fit("nested").anova(),
}


def test_every_stored_answer_is_used():
    assert R.keys() == MEANS.keys() | TESTS.keys()


@pytest.mark.parametrize("name", MEANS)
def test_means(name):
    ours, theirs = MEANS[name](), {key: np.array(values) for key, values in R[name].items()}
    assert np.all(abs(ours["estimate"] - theirs["estimate"]) < 0.005 * theirs["error"])
    assert_allclose(ours["std err"], theirs["error"], rtol=0.005)
    if "df" in theirs:
        assert_allclose(ours["df"], theirs["df"], rtol=0.03)
    if "pvalue" in theirs:
        assert_allclose(ours["pvalue"], theirs["pvalue"], rtol=0.03, atol=0.002)
    if "upper" in theirs:
        assert np.all(abs(ours["upper"] - theirs["upper"]) < 0.01 * theirs["error"])


@pytest.mark.parametrize("name", TESTS)
def test_terms(name):
    ours, theirs = TESTS[name](), R[name]
    assert_allclose(ours.iloc[:, 0], theirs["statistic"], rtol=0.005)
    assert list(ours["df"]) == theirs["df"]
    if "df_denom" in theirs:
        assert_allclose(ours["df_denom"], theirs["df_denom"], rtol=0.03)
