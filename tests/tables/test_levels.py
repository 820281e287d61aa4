"""Ids and levels are read in one way, wherever they stand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import example, ladder

import gcmr
from gcmr import correlations as cr

DATA = example("poisson", "exchangeable", 14, 8)[0].astype({"y": int})
ROLES = {
    "groups": ("id", "y ~ x", {"groups": "id", "correlation": cr.Exchangeable()}),
    "crossed": ("id", "y ~ x", {"correlation": cr.Crossed("id")}),
    "covariate": ("id", "y ~ C(id)", {}),
    "region": ("t", "y ~ x", {"groups": "id", "correlation": cr.CAR(np.argwhere(ladder(8)), "t")}),
}
SPELLINGS = {
    "spaces": lambda label: f" {label}\u00a0",
    "text": str,
    "decimal text": lambda label: f"{label}.0",
}


def fit(data, formula="y ~ x", marginal="poisson", **keywords):
    return gcmr.gcmr(formula, data, marginal=marginal, **keywords).fit()


def facts(results):
    return dict(row[:2] for row in results.summary().tables[0].lines if len(row) > 1)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_space_and_type_make_no_new_label(role, spelling):
    name, formula, keywords = ROLES[role]
    respelt = DATA[name].map(SPELLINGS[spelling]).astype(object)
    untidy = DATA.assign(**{name: respelt.where(DATA["x"] > 0, DATA[name])})
    ours, expected = (fit(data[1:], formula, **keywords) for data in (untidy, DATA))
    assert ours.llf == pytest.approx(expected.llf, abs=1e-8)
    new = DATA[:1].assign(y=np.nan)
    found = expected.predict_conditional(new.assign(**{name: respelt[:1]}))
    assert_allclose(found.mean(), expected.predict_conditional(new).mean())


@pytest.mark.parametrize("role", ["groups", "crossed", "covariate"])
def test_labels_that_differ_by_case_are_not_silently_two_or_one(role):
    _, formula, keywords = ROLES[role]
    named = DATA.assign(id=DATA["id"].map("Site{}".format))
    mixed = named.assign(id=named["id"].mask(DATA.index == 25, "site3"))
    results = fit(named, formula, **keywords)
    new = {"id": ["site3"], "x": 0}
    if role == "covariate":  # whose levels show among the coefficients
        with pytest.warns(UserWarning, match="'id'.*only by case.*kept apart.*Site3"):
            gcmr.gcmr(formula, mixed, marginal="poisson", **keywords)
        with pytest.warns(UserWarning, match="taken as those.*'site3', 'Site3'"):
            found = results.predict_conditional(new).mean()
        assert_allclose(found, results.predict_conditional({"id": ["Site3"], "x": 0}).mean())
        return
    with pytest.raises(ValueError, match=r"'id'.*only by case.*Site3.*in rows 24, 25"):
        gcmr.gcmr(formula, mixed, marginal="poisson", **keywords)
    with pytest.raises(ValueError, match=r"only by case.*'site3', 'Site3'"):
        results.predict_conditional(new)
    # A categorical column says that the labels are meant as they stand.
    apart = fit(mixed.astype({"id": "category"}), formula, **keywords)
    assert apart.llf == pytest.approx(fit(mixed.replace("site3", "other"), formula, **keywords).llf)
    stranger = results.predict_conditional(
        new | {"id": pd.Categorical(["site3"])}, parameter_uncertainty=False
    )
    assert_allclose(stranger.mean(), results.predict(new))


def test_groups_of_several_columns():
    split = DATA.assign(site=DATA["id"] // 3, plot=DATA["id"] % 3)
    expected = fit(DATA, **ROLES["groups"][2])
    for groups in split[["site", "plot"]], ["site", "plot"]:
        results = fit(split, groups=groups, correlation=cr.Exchangeable())
        assert_allclose(results.params, expected.params)
    found = results.predict_conditional({"site": [1], "plot": "2", "x": 0})
    assert_allclose(found.mean(), expected.predict_conditional({"id": [5], "x": 0}).mean())
    assert results.correlation_matrix((1, 2)).shape == (8, 8)
    models = [gcmr.gcmr("y ~ x", split, marginal="poisson", groups=by) for by in ("id", groups)]
    assert_allclose(*(model.fit(cov_type="cluster").bse for model in models))


@pytest.mark.parametrize(
    ("ids", "stray"), [(str, "Total"), (str, "Summe"), ("P{}".format, "Grand total")]
)
@pytest.mark.parametrize("role", ["groups", "crossed", "covariate"])
def test_a_row_of_totals_is_refused(ids, stray, role):
    _, formula, keywords = ROLES[role]
    total = pd.DataFrame({"id": stray, "x": 0.0, "y": DATA["y"].sum()}, index=[999])
    data = pd.concat([DATA.assign(id=DATA["id"].map(ids)), total])
    with pytest.raises(ValueError, match=f"'id'.*'{stray}' in row 999"):
        fit(data, formula.replace("C(id)", "id"), **keywords)
    assert fit(data.assign(x=data["x"].mask(data.index == 999)), groups="id").nobs == len(DATA)


@pytest.mark.parametrize("template", ["{} mg", "{}kg", "USD {}", "{} °C"])
def test_numbers_with_units_are_no_factor(template):
    data = DATA.assign(dose=DATA["x"].round(1).map(template.format))
    with pytest.raises(ValueError, match=r"'dose' holds numbers as text.*Remove the unit"):
        fit(data, "y ~ dose + C(dose_group)".replace("dose_group", "b"))


def test_named_levels_that_hold_numbers_stay_a_factor():
    data = DATA.assign(dose=DATA["b"].map("{}0 mg".format), week=DATA["id"].map("Week {}".format))
    assert fit(data, "y ~ dose + week").llf == pytest.approx(fit(DATA, "y ~ C(b) + C(id)").llf)


def test_categories_of_numbers_are_numbers_wherever_those_are_needed():
    data = DATA.assign(size=1 + DATA["b"])
    categories = data.astype(dict.fromkeys(["y", "size", "t", "east"], "category"))
    for correlation in cr.ARMA(1, 0), cr.Matern(["east", "north"], nugget=True):
        keywords = {"groups": "id", "time": "t", "exposure": "size", "correlation": correlation}
        ours, expected = (
            gcmr.gcmr("y ~ log(size)", each, marginal="poisson", **keywords)
            for each in (categories, data)
        )
        assert ours.loglike(expected.start_params) == expected.loglike(expected.start_params)
    as_factor, as_number = (fit(each, "y ~ t") for each in (categories, data))
    assert_allclose(as_factor.predict({"t": [2]}), as_factor.fittedvalues[2])
    assert_allclose(as_number.predict(categories[:5]), as_number.fittedvalues[:5])


@pytest.mark.parametrize("ordered", [False, True])
def test_the_order_of_levels_survives_arrow_and_polars(ordered):
    arrow, polars = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    order = ["control", "case"]
    outcome = pd.Categorical.from_codes(1 * (DATA["y"] > 2), order, ordered)
    data = pd.DataFrame(
        {
            "y": outcome,
            "x": DATA["x"],
            "g": pd.Categorical.from_codes(DATA["b"], list("wuv"), ordered),
        }
    )
    expected, table = fit(data, "y ~ x + g", "binomial"), arrow.Table.from_pandas(data)
    enums = {"y": polars.Enum(order), "g": polars.Enum(list("wuv"))}
    for other in (
        table,
        table.to_pandas(types_mapper=pd.ArrowDtype),
        polars.from_arrow(table).cast(enums),
    ):
        pd.testing.assert_series_equal(fit(other, "y ~ x + g", "binomial").params, expected.params)


def test_two_labels_never_reverse_the_sign_in_silence():
    is_high = DATA["y"] > 2
    expected = fit(DATA.assign(y=is_high), marginal="binomial")
    answers = fit(DATA.assign(y=np.where(is_high, "Yes", "no")), marginal="binomial")
    assert_allclose(answers.params, expected.params)
    counts = fit(DATA.assign(rest=30 - DATA["y"]), "cbind(y, rest) ~ x", "binomial")
    assert [facts(each)["Success:"] for each in (expected, answers, counts)] == ["True", "Yes", "y"]
    status = DATA.assign(y=np.where(is_high, "case", "control"))
    for marginal in "binomial", "ordinal":
        for data in status, status.astype({"y": "category"}):
            with pytest.raises(ValueError, match=r"either could be the success.*I\(y == 'case'\)"):
                fit(data, marginal=marginal)
    ordered = status.assign(y=pd.Categorical(status["y"], ["control", "case"]))
    for data, formula in (ordered, "y ~ x"), (status, "I(y == 'case') ~ x"):
        assert_allclose(fit(data, formula, "binomial").params, expected.params)
