"""Sampling weights and strata, against the textbook's sums."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import gcmr
from gcmr.exceptions import NotApplicableError

DESIGN = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}


def survey():
    random = np.random.default_rng(0)
    data = pd.DataFrame(
        np.indices((6, 3, 5, 2)).reshape(4, -1).T, columns=["stratum", "psu", "home", "member"]
    )
    data["home"] = data.index // 2
    x, noise = random.standard_normal((2, len(data)))
    level = random.standard_normal(90)[data["home"]]
    return data.assign(x=x, y=x + level + noise, w=random.uniform(100, 900, 90)[data["home"]])


DATA = survey()


def model_of(data=DATA, formula="y ~ x", **keywords):
    return gcmr.gcmr(formula, data, marginal="gaussian", **{"sampling_weights": "w", **keywords})


def by_hand(used, units, strata):
    theirs = smf.wls("y ~ x", DATA[used], weights=DATA["w"][used]).fit()
    scores = theirs.model.exog * (DATA["w"][used] * theirs.resid).to_numpy()[:, None]
    influences = pd.DataFrame(scores @ theirs.normalized_cov_params.to_numpy(), DATA.index[used])
    sums = influences.reindex(DATA.index, fill_value=0).groupby([strata, units]).sum()
    variances = sum(len(own) * own.var() for _, own in sums.groupby(level=0))
    return theirs.params, np.sqrt(variances)


def test_a_subset_and_missing_values_are_a_domain():
    used = (DATA["x"] > -1) & ~((DATA["stratum"] == 2) & (DATA["psu"] < 2))
    params, errors = by_hand(used, DATA["psu"], DATA["stratum"])
    for model in (
        model_of(subset=used),
        model_of(DATA.assign(y=DATA["y"].where(used), w=DATA["w"] / 77)),
        model_of(DATA.assign(w=DATA["w"] * used)),
    ):
        results = pickle.loads(pickle.dumps(model.fit(**DESIGN)))
        assert_allclose([results.params[:2], results.bse[:2]], [params, errors], rtol=1e-4)
    t = results.tvalues["Intercept"]
    # The domain has rows in 16 of the 18 units, and in all 6 strata.
    assert results.pvalues["Intercept"] == pytest.approx(2 * stats.t.sf(abs(t), 10))
    assert results.wald_test("Intercept = 0, x = 1").df_denom == pytest.approx(10)
    reach = np.diff(results.get_prediction({"x": [0]}).conf_int())[0, 0] / 2
    assert reach == pytest.approx(stats.t.ppf(0.975, 10) * results.bse["Intercept"])
    assert "AIC" not in str(results.summary())


def test_by_default_each_row_or_group_is_a_unit():
    everyone, one = np.ones(len(DATA), bool), np.zeros(len(DATA))
    assert_allclose(model_of().fit().bse[:2], by_hand(everyone, DATA.index, one)[1], rtol=1e-4)
    errors = by_hand(everyone, DATA["home"], one)[1]
    assert_allclose(model_of(groups="home").fit().bse[:2], errors, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.DriftWarning")  # in the repeated rows
def test_groups_are_weighted_whole():
    whole = DATA.assign(w=DATA["w"].round())
    formula = "y ~ x + (1 | home)"
    results = model_of(whole, formula).fit(**DESIGN)
    repeated = model_of(whole, formula, sampling_weights=None, freq_weights="w").fit()
    assert_allclose(results.params, repeated.params, atol=1e-4)
    assert (results.bse > 10 * repeated.bse).all()
    with pytest.raises(ValueError, match="sampling_weights varies among dependent rows: rows 0, 1"):
        model_of(DATA.assign(w=1 + DATA["member"]), formula)


def test_refusals():
    with pytest.raises(ValueError, match=r"sampling_weights \('w'\) is negative in row 3"):
        model_of(DATA.assign(w=DATA["w"].mask(DATA.index == 3, -1)))
    with pytest.raises(ValueError, match="stratum 4 has one primary sampling unit"):
        model_of(DATA.query("stratum != 4 or psu == 0")).fit(**DESIGN)
    with pytest.raises(ValueError, match="not both"):
        model_of(freq_weights="w")
    results = model_of().fit()
    for use in (
        lambda: results.aic,
        lambda: results.llnull,
        lambda: results.profile("x"),
        lambda: results.compare_lr_test(model_of(formula="y ~ 1").fit()),
        lambda: gcmr.compare(results, results),
        lambda: results.bootstrap(5, rng=0),
        lambda: results.model.fit(reml=True),
    ):
        with pytest.raises(NotApplicableError, match="sampling_weights"):
            use()


def test_a_domain_has_the_degrees_of_freedom_of_its_own_units():
    """R's degf gives 4 for two strata of three units."""
    lonely = DATA.assign(psu=DATA["psu"].where(DATA["stratum"] < 5, 0))
    domain = model_of(lonely, subset=DATA["stratum"] < 2).fit(**DESIGN)
    alone = model_of(DATA[DATA["stratum"] < 2]).fit(**DESIGN)
    assert domain.coef_table().loc["x", "df"] == 4
    assert_allclose(domain.coef_table(), alone.coef_table())
    for used in (DATA["stratum"] == 1) & (DATA["psu"] == 0), DATA["psu"] == 0:
        with pytest.raises(ValueError, match="only one primary sampling unit"):
            model_of(subset=used).fit(**DESIGN)


@pytest.mark.parametrize("strata", [{}, {"strata": "stratum"}])
def test_several_columns_of_units_are_refused(strata):
    pair = DATA[["psu", "home"]]
    for units in ["psu", "home"], pair, pair.to_numpy(), (pair["psu"], pair["home"]):
        with pytest.raises(ValueError, match=r"2 columns.*give the first alone"):
            model_of().fit(cov_kwds={"groups": units, **strata})
