"""Marginal means against predictions on a grid that is written out."""

import pickle
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from truths import central_gradient
from zoo import DEPENDENCES, MARGINS, example

import gcmr
from gcmr._analysis.largest_t import LargestT
from gcmr.exceptions import NotApplicableError

TRIAL = pd.read_csv(Path(__file__).parents[1] / "data" / "trial.csv")
ARMS = ["high", "low", "placebo"]
pytestmark = pytest.mark.filterwarnings(
    "ignore::gcmr.exceptions.BoundaryWarning", "ignore::gcmr.exceptions.DriftWarning"
)


def fit(formula, marginal="poisson", data=TRIAL, options=None, **keywords):
    return gcmr.gcmr(formula, data, marginal=marginal, **keywords).fit(**(options or {}))


@pytest.mark.parametrize(
    "side",
    [
        "arm * site * age + C(visit)",
        "0 + C(arm, Sum) * bs(age, df=4) + site:log(age) + C(visit, Poly)",
        "site / arm + I(age > 50) + I((arm == 'low') * age) + C(visit):center(age)",
        "arm + site + C(visit) + age + offset(log(age) * (site == 'west'))",
    ],
)
def test_the_grid_is_that_written_out(side):
    results = fit(f"events ~ {side}")
    grid = pd.DataFrame(
        product(ARMS, ["east", "west"], range(1, 5)), columns=["arm", "site", "visit"]
    )
    grid["age"] = TRIAL["age"].mean()
    ours = results.marginal_means("arm").summary_frame(linear=True)
    for arm, rows in grid.groupby("arm"):
        expected = results.get_prediction(rows, "linear", average=True)
        assert_allclose(ours.loc[arm, ["estimate", "std err"]], [*expected.predicted, *expected.se])
    high, low = (results.predict(grid.assign(age=at), "linear") for at in (60.001, 59.999))
    trends = results.marginal_means("arm", at={"age": 60}, slope="age").summary_frame()
    assert_allclose(trends["estimate"], (high - low).groupby(grid["arm"]).mean() / 0.002, atol=1e-7)


def test_a_grid_of_a_trillion_cells_is_not_built():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(0, 4, (400, 20))).add_prefix("f").astype("category")
    results = fit("y ~ .", "gaussian", data.assign(y=random.standard_normal(400)))
    others = results.params.filter(like="T.").drop([f"f0[T.{at}]" for at in (1, 2, 3)])
    first = results.marginal_means("f0").summary_frame()["estimate"].iloc[0]
    assert first == pytest.approx(results.params["Intercept"] + others.sum() / 4)
    with pytest.raises(MemoryError, match="Choose some values with at="):
        results.marginal_means(list(data))


@pytest.mark.parametrize("margin", MARGINS)
def test_every_marginal_over_the_rows(margin):
    data, model, _ = example(margin, "exchangeable", 40, 4)
    results = model.fit()
    ours = results.marginal_means("x", at={"x": [-1, 1]}, over="rows").summary_frame()

    def standardised(params):
        tables = (model.predict(params, data.assign(x=at)) for at in (-1, 1))
        return np.hstack([np.mean(np.asarray(each), axis=0) for each in tables])

    params, has_error = results.params.to_numpy(), results.bse.notna().to_numpy()
    steps = np.diag(1e-4 * results.bse)[has_error]
    slopes = [
        (standardised(params + h) - standardised(params - h)) / (2 * h.sum())
        for h in np.nan_to_num(steps)
    ]
    cov = results.cov_params().to_numpy()[has_error][:, has_error]
    assert_allclose(ours["estimate"], standardised(params), rtol=1e-9)
    assert_allclose(ours["std err"], np.sqrt(np.sum(slopes * (cov @ slopes), axis=0)), rtol=1e-4)
    assert ((ours["lower"] < ours["estimate"]) & (ours["estimate"] < ours["upper"])).all()
    on_grid = results.marginal_means("x").contrast("consecutive", "difference", "bonferroni")
    assert np.isfinite(on_grid.summary_frame().drop(columns="df")).all(axis=None)


@pytest.mark.parametrize("dependence", DEPENDENCES)
def test_every_correlation_has_its_tables(dependence):
    results = example("gaussian", dependence, 8, 12)[1].fit()
    means = results.marginal_means(None, slope="x").summary_frame()
    assert_allclose(means.iloc[0, :2], [results.params["x"], results.bse["x"]], rtol=1e-6)
    assert results.anova().loc["x", "chi2"] == pytest.approx(results.tvalues["x"] ** 2)
    table = results.variance_components().xs("variance", level="quantity")
    at_zero = table[table.index.get_level_values("effect").isin(["", "Intercept"])]["estimate"]
    n_levels = len({term.partition("[")[2] for term, _ in at_zero.index})
    assert at_zero.sum() == pytest.approx(n_levels * results.params["sigma"] ** 2)


def test_an_implied_variance_follows_the_cell():
    results = fit("score ~ arm + visit + (visit | id)", "lognormal")
    ours = results.marginal_means("visit", at={"arm": "low"}).summary_frame()
    expected = results.get_prediction(pd.DataFrame({"arm": "low", "visit": [1, 2, 3, 4]}))
    assert_allclose(ours[["estimate", "std err"]].T, [expected.predicted, expected.se], rtol=1e-6)
    slopes = central_gradient(
        lambda at: results.model.predict(at, TRIAL[3:4])[0], results.params.to_numpy(), 1e-5
    )
    error = np.sqrt(slopes @ results.cov_params().fillna(0) @ slopes)
    assert results.get_prediction(TRIAL[3:4]).se[0] == pytest.approx(error, rel=1e-5)


@pytest.mark.parametrize("over", ["grid", "rows"])
def test_offsets_weights_lags_and_missing_rows(over):
    def means(formula, data=TRIAL, **keywords):
        found = fit(formula, data=data, options={"cov_type": "HC0"}, **keywords).marginal_means(
            "arm", over=over
        )
        return found.summary_frame()

    named = means("events ~ arm", exposure="days")
    assert_frame_equal(named, means("events ~ arm + offset(log(days))"), rtol=1e-6)
    logs = TRIAL.assign(logs=np.log(TRIAL["days"]))
    assert_frame_equal(
        means("events ~ arm", exposure=TRIAL["days"].to_numpy()),
        means("events ~ arm", logs, offset="logs"),
        rtol=1e-6,
    )
    weighted = TRIAL.assign(w=1 + TRIAL["id"] % 3)
    repeated = means("events ~ arm * age", weighted.loc[weighted.index.repeat(weighted["w"])])
    assert_frame_equal(means("events ~ arm * age", weighted, freq_weights="w"), repeated, rtol=1e-5)
    lagged = TRIAL.assign(before=TRIAL.groupby("id")["days"].shift())
    if over == "rows":
        ours = means("events ~ arm + lag(days)", groups="id", time="visit")
        assert_frame_equal(ours, means("events ~ arm + before", lagged), rtol=1e-6)


def test_a_joint_fit_and_its_saved_tables():
    model = gcmr.joint(
        ["score ~ arm + age", "events ~ arm * site"], TRIAL, ["gaussian", "poisson"], groups="id"
    )
    results = pickle.loads(pickle.dumps(model.fit(cov_type="cluster")))
    contrasts = results.marginal_means("arm", response="score").contrast("control", adjust=None)
    frame = pickle.loads(pickle.dumps(contrasts)).summary_frame()
    assert_allclose(frame["std err"], results.bse.filter(regex=r"score.arm"))
    means = results.marginal_means("arm", "site", response="events")
    assert_frame_equal(pickle.loads(pickle.dumps(means)).summary_frame(), means.summary_frame())
    assert list(results.anova().index) == [
        "score.arm",
        "score.age",
        "events.arm",
        "events.site",
        "events.arm:site",
    ]
    table = results.coef_table(exponentiate=True)["estimate"]
    assert table["score.age"] == results.params["score.age"]
    assert table["events.site[T.west]"] == np.exp(results.params["events.site[T.west]"])
    with pytest.raises(ValueError, match="response="):
        results.marginal_means("arm")


def test_ways_to_write_a_contrast():
    means = fit("events ~ arm + site").marginal_means("arm")
    pairs = means.contrast(adjust=None).summary_frame()
    assert list(pairs.index) == ["low / high", "placebo / high", "placebo / low"]
    weights = pd.DataFrame({"placebo": [1], "low": [-1]}, ["ours"])
    for method in (
        weights,
        weights.reindex(columns=ARMS).fillna(0).T,
        {"ours": [0, -1, 1]},
        [0, -1, 1],
        {"ours": {"placebo": 1, "low": -1}},
    ):
        assert_allclose(means.contrast(method).summary_frame().iloc[0], pairs.iloc[2])
    assert_allclose(means.contrast(of="ratio", adjust=None).summary_frame(), pairs, rtol=1e-7)
    against = means.contrast("control", adjust="bonferroni", control="placebo").summary_frame()
    assert_allclose(against["estimate"], 1 / pairs["estimate"][1:])
    assert_allclose(against["pvalue"], np.minimum(2 * pairs["pvalue"][1:], 1))
    stepped = np.maximum.accumulate(np.sort(pairs["pvalue"]) * [3, 2, 1]).clip(max=1)
    assert_allclose(np.sort(means.contrast(adjust="holm").summary_frame()["pvalue"]), stepped)
    assert "placebo / low" in repr(means.contrast())
    assert "<table" in means._repr_html_()


@pytest.mark.parametrize(("k", "df"), [(3, 5), (4, 45), (8, 20), (20, np.inf)])
def test_the_largest_of_all_pairs_is_tukeys(k, df):
    later, earlier = np.tril_indices(k, -1)
    largest, t = LargestT(np.eye(k)[later] - np.eye(k)[earlier]), np.array([0.1, 1, 2, 3, 4, 5.5])
    expected = stats.studentized_range.sf(np.sqrt(2) * t, k, df)
    found = largest.tail(t, np.full(len(t), df))
    assert_allclose(found, expected, rtol=0.03)
    assert_allclose(found, expected, atol=0.002)
    critical = largest.critical_values(0.05, np.array([df]))
    assert_allclose(stats.studentized_range.sf(np.sqrt(2) * critical, k, df), 0.05, atol=0.001)


def test_a_mean_that_cannot_be_estimated_is_nan():
    gapped = TRIAL[(TRIAL["arm"] != "low") | (TRIAL["site"] != "east")]
    results = fit("events ~ C(arm + site)", data=gapped)
    with pytest.warns(UserWarning, match=r"\('east', 'low'\).*no row has"):
        means = results.marginal_means("arm", "site")
    assert list(means.summary_frame().isna().any(axis=1)) == [False, True, *[False] * 4]
    assert list(means.contrast().summary_frame()["pvalue"].notna()) == [
        False,
        True,
        False,
        *[True] * 3,
    ]
    with pytest.warns(UserWarning, match="'low'"):
        assert results.marginal_means("arm").summary_frame()["estimate"].count() == 2
    silent = fit(
        "events ~ arm", data=TRIAL.assign(events=TRIAL["events"] * (TRIAL["arm"] != "low"))
    )
    with pytest.warns(UserWarning, match="'low'.*boundary"):
        assert list(silent.marginal_means("arm").summary_frame()["estimate"].isna()) == [
            False,
            True,
            False,
        ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.marginal_means("Arm"), "Did you mean 'arm'"),
        (lambda r: r.marginal_means("arm", by="sight"), "Did you mean 'site'"),
        (lambda r: r.marginal_means("arm", at={"site": "wesst"}), "Did you mean 'west'"),
        (lambda r: r.marginal_means("arm", at={"age": "old"}), "must be finite numbers"),
        (lambda r: r.marginal_means("arm", by="arm"), "twice"),
        (lambda r: r.marginal_means("arm", slope="site"), "takes as numbers"),
        (lambda r: r.marginal_means("arm", over="row"), "Did you mean 'rows'"),
        (lambda r: r.marginal_means("days"), "depends on the other rows"),
        (lambda r: r.marginal_means("arm").contrast("control", control="placbo"), "'placebo'"),
        (lambda r: r.marginal_means("arm").contrast([1, -1]), "there are 3 levels"),
        (lambda r: r.marginal_means("arm").contrast(adjust="holmes"), "Did you mean 'holm'"),
        (lambda r: r.marginal_means(None).contrast(), "nothing to compare"),
        (lambda r: r.anova(typ=1), "not one of 2, 3"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(fit("events ~ arm + site + age + days.rank()"))


def test_a_model_of_arrays_has_tests_but_no_means():
    results = gcmr.GCMR(TRIAL["events"], TRIAL[["age"]].assign(one=1.0), marginal="poisson").fit()
    assert results.anova()["chi2"].to_dict() == {"age": pytest.approx(results.tvalues["age"] ** 2)}
    with pytest.raises(NotApplicableError, match="formula"):
        results.marginal_means("age")


def test_plots():
    results = fit("events ~ arm * visit + site + (1 | id)")
    ax = results.marginal_means("arm", "site").plot().axes[0]
    frame = results.marginal_means("arm", "site").summary_frame()
    assert_allclose(
        [line.get_ydata() for line in ax.lines], frame["estimate"].to_numpy().reshape(2, 3)
    )
    ax = results.marginal_means("visit", "arm").plot().axes[0]
    assert [len(line.get_xdata()) for line in ax.lines] == [51] * 3
    assert len(ax.collections) == 3
    drawn = results.plot_effects("id").axes[0].lines[-1].get_xdata()
    assert_allclose(drawn, np.sort(results.predicted_effects("id")["estimate"]))
