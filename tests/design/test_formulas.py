"""Formulas mean what they mean in statsmodels, and a row's prediction is its own."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gcmr
from gcmr.correlations import ARMA


def table(seed=0, n=120, holes=()):
    random = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": random.normal(size=n),
            "w": random.uniform(1, 3, n),
            "a b": random.normal(size=n),
            "g": random.choice(list("uvw"), n).astype(object),
            "k": pd.Categorical(random.choice([3, 1, 2], n), [3, 1, 2]),
            "flag": random.random(n) < 0.5,
        },
        index=random.permutation(n) + 1000,
    )
    data["y"] = data["x"] + data["flag"] + random.normal(size=n)
    return data.assign(**{name: data[name].mask(random.random(n) < 0.1) for name in holes})


def fit(formula, data, *subset, **keywords):
    return gcmr.gcmr(formula, data, *subset, marginal="gaussian", **keywords).fit()


# One term for each variable at most, so that no design is collinear.
TERMS = [
    [
        "x",
        "I(x**2)",
        "x.fillna(0)",
        "pd.cut(x, [-9, -0.5, 0.3, 1.2])",
        "np.abs(x)",
        "x.clip(-1, 1)",
    ],
    ["w", "np.log(w)", "center(w)", "bs(w, df=3)", "I(w > 2)", "np.where(w > 2, 'hi', 'lo')"],
    ['Q("a b")', 'standardize(Q("a b"))', 'I(Q("a b") > 0)'],
    ["g", "C(g, Sum)", "C(g, Treatment('v'))", "C(g, Treatment(1))", "g.map({'u': 0, 'v': 1})"],
    ["k", "C(k, Sum(1))", "C(k, Helmert)", "C(k, Poly)"],
    ["flag", "C(flag)", "I(~flag)"],
]


@st.composite
def formulas(draw):
    variables = draw(st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique_by=id))
    first, *rest = (draw(st.sampled_from(terms)) for terms in variables)
    joins = [draw(st.sampled_from(["+", "*", ":", "/"])), "+"]
    text = first + "".join(f" {join} {term}" for join, term in zip(joins, rest, strict=False))
    return "y ~ " + draw(st.sampled_from(["", "0 + "])) + text


@settings(max_examples=80)
@given(
    formulas(), st.integers(0, 99), st.sets(st.sampled_from(["x", "g", "k", "y"])), st.booleans()
)
def test_rows_design_space_and_predictions_are_those_of_smf(formula, seed, holes, has_subset):
    data = table(seed, 300, sorted(holes))
    subset = data["w"] < 2.8 if has_subset else None
    theirs = smf.ols(formula, data, subset=subset).fit()
    ours = fit(formula, data, subset)
    assert ours.fittedvalues.index.equals(theirs.fittedvalues.index)
    both = np.hstack([ours.model.exog, theirs.model.exog])
    assert np.linalg.matrix_rank(both) == ours.model.exog.shape[1] == theirs.model.rank
    new = data.loc[ours.fittedvalues.index[::7]]
    new = new.assign(x=0.9 * new["x"])
    assert_allclose(ours.predict(new), theirs.predict(new), atol=1e-5)
    assert_allclose(ours.predict(new[:1]), ours.predict(new)[:1], atol=1e-12)


@pytest.mark.parametrize(
    "terms",
    ["np.roll(w, 1)", "np.arange(len(w))", "w.cumsum()", "x.isna()", "(w > 2) + x", "w.diff()"],
)
def test_terms_see_the_rows_that_are_dropped(terms):
    data = table(holes=["x", "y"])
    ours, theirs = fit(f"y ~ {terms}", data), smf.ols(f"y ~ {terms}", data).fit()
    assert ours.nobs == theirs.nobs
    assert ours.llf == pytest.approx(theirs.llf)
    assert_allclose(ours.predict(data)[ours.resid.index], theirs.fittedvalues, atol=1e-5)


def test_a_boolean_keeps_its_plain_name_unless_it_needs_two_columns():
    names = {
        terms: fit(f"y ~ {terms}", table()).model.param_names[:-1]
        for terms in ("x * flag", "flag / x", "0 + flag")
    }
    assert names == {
        "x * flag": ["Intercept", "x", "flag", "x:flag"],
        "flag / x": ["Intercept", "flag", "flag[False]:x", "flag[True]:x"],
        "0 + flag": ["flag[False]", "flag[True]"],
    }


@pytest.mark.parametrize(
    "terms", ["I(x > 0)", "np.where(x > 0, 'hi', 'lo')", "x.between(0, 1)", "stats.zscore(x)"]
)
def test_a_term_that_turns_on_a_missing_value_is_missing(terms):
    data, names = table(holes=["x"]), {"stats": stats}
    ours, complete = (fit(f"y ~ {terms}", each, eval_env=names) for each in (data, data.dropna()))
    assert_allclose(ours.params, complete.params)


def test_a_term_may_give_missing_values_a_level():
    data = table(holes=["x"])
    results = fit("y ~ np.where(x.isna(), 'none', np.where(x > 0, 'hi', 'lo'))", data)
    assert (results.nobs, results.df_model) == (len(data), 2)


@pytest.mark.parametrize(
    ("name", "formula", "term"),
    [
        ("lambda", "yield ~ log(lambda)", "log(lambda)"),
        ("class", "yield ~ np.log(`class`)", "np.log(class)"),
        ("\u00b5g", "yield ~ log(\u00b5g)", "log(\u00b5g)"),
        (7, "Q('yield') ~ log(Q(7))", "log(Q(7))"),
        (7, "yield ~ log(`7`)", "log(`7`)"),
    ],
)
def test_any_column_name(name, formula, term):
    data, expected = table()[["y", "w"]], fit("y ~ log(w)", table())
    renamed = data.rename(columns={"y": "yield", "w": name})
    for each in renamed, renamed.set_index(pd.Index(renamed[name], name=name))[["yield"]]:
        results = fit(formula, each)
        assert results.params[term] == pytest.approx(expected.params["log(w)"])
        assert_allclose(results.predict(each.head(3)), expected.fittedvalues[:3])


def test_integer_column_names_serve_the_dot_and_the_keywords():
    data = table().assign(id=np.arange(120) // 4)[["y", "x", "id"]]
    expected = fit("y ~ x", data, groups="id", correlation=ARMA(1, 0))
    results = fit("Q(0) ~ .", data.set_axis(range(3), axis=1), groups=2, correlation=ARMA(1, 0))
    assert_allclose(results.params, expected.params)


@pytest.mark.parametrize(
    "terms",
    [
        "I(x - x.mean())",
        "I((x - np.mean(x)) / x.std())",
        "I(x > x.median())",
        "I(w / max(w))",
        "np.clip(x, *x.quantile([0.1, 0.9]))",
        "I(x - x.iloc[0])",
        "I(x * np.ones(len(x)))",
        "k.cat.codes",
        "x.map(lambda value: value**2)",
    ],
)
def test_what_a_term_learns_is_remembered(terms):
    data = table()
    results = pickle.loads(pickle.dumps(fit(f"y ~ {terms}", data)))
    for rows in slice(5, 6), slice(10, 30):
        assert_allclose(results.predict(data[rows].to_dict("list")), results.fittedvalues[rows])


def centred(values):
    return values - values.mean()


@pytest.mark.parametrize(
    "terms",
    [
        "centred(x)",
        "x.rank()",
        "pd.qcut(x, 3)",
        "x.shift()",
        "np.arange(len(x))",
        "x.groupby(g).transform('mean')",
        "pd.factorize(g)[0]",
        "lag(x.cumsum())",
        "x + offset(data.w)",
    ],
)
def test_or_else_the_prediction_is_refused(terms):
    data = table()
    results = fit(f"y ~ {terms}", data, eval_env={"data": data, "centred": centred, "pd": pd})
    with pytest.raises(ValueError, match=r"depends on the other rows.*Compute it as a column"):
        results.predict(table(1))


def panel():
    data = table(n=200).assign(id=np.arange(200) // 5, t=np.arange(200) % 5)
    return data.drop(data.index[[7, 33]]).assign(y=lambda d: d["y"].mask(np.arange(198) == 11))


def lagged(data, steps):
    earlier = data.assign(t=data["t"] + steps).set_index(["id", "t"])["x"]
    return data.join(earlier.rename("before"), on=["id", "t"])


@pytest.mark.parametrize("steps", [1, 2, -1])
def test_lag_follows_groups_and_time(steps):
    data, keywords = panel().sample(frac=1, random_state=0), {"groups": "id", "time": "t"}
    ours = fit(f"y ~ scale(lag(x, {steps}))", data, **keywords)
    expected = fit("y ~ scale(before)", lagged(data, steps), **keywords)
    assert_allclose(ours.params, expected.params)
    for row in ours.resid.index[:3]:
        assert_allclose(ours.predict(data.loc[[row]]), expected.fittedvalues[row])


@pytest.mark.parametrize("time", ["t", None])
def test_forecasts_take_their_lags_from_the_fitted_rows(time):
    data = panel().query("id > 6")
    future = pd.DataFrame({"id": [9, 8, 9], "t": [5, 5, 6], "x": [1.0, 2.0, 3.0]})
    keywords = {"groups": "id", "time": time, "correlation": ARMA(1, 0)}
    by_hand = lagged(pd.concat([data, future]), 1)
    ours, expected = (
        fit("y ~ lag(x)", data, **keywords),
        fit("y ~ before", by_hand[:-3], **keywords),
    )
    forecast = pickle.loads(pickle.dumps(ours)).predict_conditional(future)
    assert_allclose(forecast.mean(), expected.predict_conditional(by_hand[-3:]).mean())
    assert_allclose(ours.predict(data), expected.predict(by_hand[:-3]))
    assert_allclose(ours.predict(future[:1].drop(columns="x")), expected.predict(by_hand[-3:-2]))


def test_no_route_to_predict_loses_an_offset():
    data = table().assign(y=lambda d: (d["y"].abs() * d["w"]).round())
    results = gcmr.gcmr("y ~ x + offset(log(w))", data, marginal="poisson").fit()
    exog = results.model.exog
    for call in (
        lambda: results.predict(exog, transform=False),
        lambda: results.get_prediction(exog, transform=False),
        lambda: results.model.predict(results.params, exog, transform=False),
    ):
        with pytest.raises(ValueError, match=r"offset\(log\(w\)\).*offset="):
            call()
    given = results.predict(exog, transform=False, exposure=data["w"].to_numpy())
    assert_allclose(given, results.fittedvalues)


def test_pairwise_tests_of_computed_and_numbered_factors():
    for term in "k", "C(k, Sum)", "np.where(w > 2, 'hi', 'lo')":
        ours, theirs = fit(f"y ~ x + {term}", table()), smf.ols(f"y ~ x + {term}", table()).fit()
        frames = [each.t_test_pairwise(term).result_frame["coef"] for each in (ours, theirs)]
        assert_allclose(*frames, atol=1e-5)


def test_a_value_outside_the_given_levels_is_refused():
    with pytest.raises(ValueError, match="'w'"):
        fit("y ~ C(g, levels=['u', 'v'])", table())


def test_dropped_rows_are_counted_by_column():
    data = table()
    data.iloc[:5, data.columns.get_loc("x")] = np.nan
    data.iloc[3:10, data.columns.get_loc("y")] = np.nan
    text = " ".join(str(fit("y ~ x", data).summary()).split())
    assert "Dropped 10 of 120 rows with missing values: 'y' in 7, 'x' in 5." in text
    with pytest.warns(UserWarning, match="Dropped 90 of 120 rows.*'id' in 90.*most of them"):
        fit("y ~ w", table().assign(id=["a", "", " ", None] * 30), groups="id")
