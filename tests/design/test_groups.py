"""The sets of rows that a correlation leaves independent serve wherever groups do."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import gaussian, subjects
from numpy.testing import assert_allclose
from zoo import example

from gcmr.correlations import ARMA, Shared
from gcmr.exceptions import AccuracyWarning

DATA = subjects().assign(w=lambda d: 1 + d["id"] % 3, site=lambda d: d["id"] % 10)
SHUFFLED = DATA.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("formula", "keywords", "fit"),
    [
        ("y ~ x", {}, {"cov_type": "cluster"}),
        ("y ~ x", {}, {"cov_type": "bias_reduced"}),
        ("y ~ x", {"time": "t"}, {"cov_type": "HAC"}),
        ("y ~ x", {"copula": "t"}, {"fixed": {"copula.df": 6}}),
        ("y ~ x", {"freq_weights": "w"}, {"cov_type": "cluster"}),
        ("y ~ x", {"likelihood": "pairwise"}, {}),
        ("y ~ lag(x)", {"time": "t"}, {}),
    ],
)
def test_a_term_gives_the_groups(formula, keywords, fit):
    found, given = (
        gaussian(f"{formula} + (1 | id)", SHUFFLED, **keywords, **groups).fit(**fit)
        for groups in ({}, {"groups": "id"})
    )
    assert_allclose(found.params, given.params, rtol=1e-6)
    assert_allclose(found.bse, given.bse, rtol=1e-5)
    assert found.correlation_matrix(3).index.equals(given.correlation_matrix(3).index)
    assert re.search(r"No\. Groups: +40\s", str(found.summary()))


def test_the_bootstrap_and_predictions_have_those_groups():
    found, given = (
        gaussian("y ~ x + (1 | id)", DATA, copula="t", **groups).fit(fixed={"copula.df": 6})
        for groups in ({}, {"groups": "id"})
    )
    assert_allclose(found.bootstrap(3, rng=0).params, given.bootstrap(3, rng=0).params, rtol=1e-5)
    new = {"id": [3, 99], "x": 0}
    assert_allclose(found.predict_conditional(new).var(), given.predict_conditional(new).var())


def test_hac_errors_follow_each_series_of_a_product():
    data = example("gaussian", "ar1", 100, 4)[0]
    product = gaussian("y ~ x", data, correlation=Shared("id") * ARMA(1, 0), time="t")
    grouped = gaussian("y ~ x", data, correlation=ARMA(1, 0), groups="id", time="t")
    assert_allclose(product.fit(cov_type="HAC").bse, grouped.fit(cov_type="HAC").bse, rtol=1e-4)


def test_hac_errors_of_a_few_shared_times_warn():
    with pytest.warns(AccuracyWarning, match="only 6 times"):
        gaussian("y ~ x", DATA, time="t").fit(cov_type="HAC")


def test_lags_stay_within_a_subject():
    expected = DATA.groupby("id")["x"].shift().dropna()
    assert_allclose(gaussian("y ~ lag(x) + (1 | id)", DATA).exog[:, 1], expected)
    crossed = gaussian("y ~ lag(x) + (1 | id) + (1 | t)", DATA, time="t")
    assert_allclose(crossed.exog[:, 1], expected)
    with pytest.warns(UserWarning, match="give time= or groups="):
        gaussian("y ~ lag(x) + (1 | id) + (1 | t)", DATA)


def test_a_term_that_the_groups_cut_is_refused():
    moved = DATA.assign(site=DATA["site"].mask(DATA.index == 0, 5))
    for data in DATA, moved:
        for formula, term in ("y ~ (1 | site)", None), ("y ~ 1", Shared("site") + ARMA(1, 0)):
            with pytest.raises(ValueError, match=r"'site' recur in several groups.*groups= out"):
                gaussian(formula, data, correlation=term, groups="id", time="t")
    # Classes that are numbered within each school are not shared across schools.
    numbered = DATA.assign(room=DATA["id"] % 4)
    within = gaussian("y ~ 1", numbered, correlation=Shared("room"), groups="site").fit()
    assert within.llf == pytest.approx(gaussian("y ~ (1 | site:room)", numbered).fit().llf)
    with pytest.raises(ValueError, match=r"\(1 \| id:room\)"):
        gaussian("y ~ (1 | room)", numbered, groups="site")


@pytest.mark.parametrize("form", [list, lambda names: DATA[names], lambda n: DATA[n].to_numpy()])
def test_two_cluster_columns_are_statsmodels_two_ways(form):
    keywords = {"groups": DATA[["id", "t"]].to_numpy(), "use_correction": False}
    theirs = smf.ols("y ~ x", DATA).fit(cov_type="cluster", cov_kwds=keywords)
    keywords["groups"] = form(["id", "t"])
    ours = gaussian("y ~ x", DATA).fit(cov_type="cluster", cov_kwds=keywords)
    assert_allclose(ours.bse[:2], theirs.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [("y ~ x + (1 | id)", {}), ("y ~ x", {"correlation": Shared(), "groups": "id"})],
)
def test_each_new_row_without_an_id_is_a_new_subject(formula, keywords):
    results = gaussian(formula, DATA, **keywords).fit()
    missing, unseen = (
        results.predict_conditional(pd.DataFrame({"id": ids, "x": 0.5}))
        for ids in ([3, None, None], [3, 98, 99])
    )
    assert_allclose(missing.summary_frame(), unseen.summary_frame())
    assert abs(np.corrcoef(missing.sample(4000, rng=0))[1, 2]) < 0.06
