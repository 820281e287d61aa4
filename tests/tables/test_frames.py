"""The same data in another form give the same fit."""

import copy
import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import example

import gcmr
from gcmr.correlations import ARMA, Matern

FORMULA = "y ~ x + g + flag"
KEYWORDS = {"marginal": "poisson", "correlation": ARMA(1, 0), "groups": "id", "time": "t"}


@pytest.fixture(scope="module")
def data():
    table = example("poisson", "ar1", 12, 9)[0]
    table = table.assign(
        g=table["b"].map(dict(enumerate("wvu"))), flag=table["east"] > 1.5, y=table["y"].astype(int)
    )
    return table[["y", "x", "g", "flag", "id", "t"]].drop([3, 4, 20, 50]).reset_index(drop=True)


@pytest.fixture(scope="module")
def expected(data):
    return gcmr.gcmr(FORMULA, data, **KEYWORDS).fit()


def assert_same(results, expected, scale=1):
    assert results.converged
    assert results.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(
        (results.params.to_numpy() * scale - expected.params) / expected.bse, 0, atol=1e-4
    )
    assert_allclose(results.bse * scale, expected.bse, rtol=2e-3)


def arrow(data):
    return pytest.importorskip("pyarrow").Table.from_pandas(data)


def polars(data):
    return pytest.importorskip("polars").from_arrow(arrow(data))


def awkward_arrays(data):
    columns = {name: np.repeat(column.to_numpy(), 2)[::2] for name, column in data.items()}
    for values in columns.values():
        values.flags.writeable = False
    return columns


def with_empty_rows(data):
    return data.set_axis(2 * data.index).reindex(range(2 * len(data)))


FORMS = {
    "nullable": lambda d: d.convert_dtypes(),
    "nullable with empty rows": lambda d: with_empty_rows(d.convert_dtypes()),
    "arrow dtypes": lambda d: arrow(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dtypes with empty rows": lambda d: with_empty_rows(
        arrow(d).to_pandas(types_mapper=pd.ArrowDtype)
    ),
    "arrow dictionary": lambda d: arrow(d.astype({"g": "category"})).to_pandas(
        types_mapper=pd.ArrowDtype
    ),
    "objects": lambda d: d.astype(object),
    "decimals": lambda d: d.assign(x=d["x"].map(decimal.Decimal)),
    "narrow integers": lambda d: d.astype({"y": "uint8", "t": "uint8", "id": "int8"}),
    "unused levels": lambda d: d.assign(
        g=pd.Categorical(d["g"], list("auvzw")), id=pd.Categorical(d["id"], range(-3, 20))
    ),
    "polars": polars,
    "polars categorical": lambda d: polars(d).cast(
        {"g": pytest.importorskip("polars").Categorical}
    ),
    "lazy polars": lambda d: polars(d).lazy(),
    "arrow table": arrow,
    "dict of lists": lambda d: d.to_dict("list"),
    "read-only strided arrays": awkward_arrays,
    "records": lambda d: d.to_records(index=False),
    "duplicated index": lambda d: with_empty_rows(d).set_axis([7] * 2 * len(d)),
    "multi-level index": lambda d: d.set_index(["id", "t"]),
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "empty rows": with_empty_rows,
    "float counts and times": lambda d: d.astype({"y": float, "t": float}),
    "text labels": lambda d: d.assign(id=d["id"].map("site {}".format)),
    "tuple labels": lambda d: d.assign(id=[(code % 2, str(code)) for code in d["id"]]),
    "date labels": lambda d: d.assign(id=pd.Timestamp("2001") + pd.to_timedelta(d["id"], "D")),
    "mixed labels": lambda d: d.assign(id=[code if code % 2 else f"{code}!" for code in d["id"]]),
    "a wholly missing group": lambda d: pd.concat([d[:5].assign(id=77, y=np.nan), d]),
}


@pytest.mark.parametrize("form", FORMS)
def test_tables(form, data, expected):
    table = FORMS[form](data)
    before = copy.deepcopy(table) if isinstance(table, pd.DataFrame) else None
    results = gcmr.gcmr(FORMULA, table, **KEYWORDS).fit()
    assert_same(results, expected)
    assert list(results.params.index) == list(expected.params.index)
    assert np.isin(results.fittedvalues.round(9), results.predict(table).round(9)).all()
    if before is not None:
        pd.testing.assert_frame_equal(table, before)


def test_rows_come_back_in_input_order(data, expected):
    shuffled = data.sample(frac=1, random_state=0)
    results = gcmr.gcmr(FORMULA, shuffled, **KEYWORDS).fit()
    assert_allclose(results.resid, expected.resid[shuffled.index], atol=1e-5)
    assert_allclose(
        results.model.loglikeobs(expected.params),
        expected.model.loglikeobs(expected.params)[shuffled.index],
        atol=1e-8,
    )
    assert results.quantile_residuals().index.equals(shuffled.index)


def test_later_changes_to_the_table_do_not_reach_the_model(data, expected):
    table = data.astype({"y": float})
    model = gcmr.gcmr(FORMULA, table, **KEYWORDS)
    table.loc[:, ["y", "x"]] = 0.0
    assert_same(model.fit(), expected)


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        ({"y": "n cases", "x": "dose (mg)"}, "`n cases` ~ Q('dose (mg)') + g + flag"),
        ({"y": "n.cases", "x": "dose.mg"}, "n.cases ~ I(1 * dose.mg) + g + flag"),
        ({"y": "décès", "x": "âge", "g": "C"}, "décès ~ âge + C + flag"),
        ({"y": "a~b|c", "x": "x^2"}, 'Q("a~b|c") ~ `x^2` + g + flag'),
        ({}, "y ~ ."),
    ],
)
def test_column_names(names, formula, data, expected):
    table = data.rename(columns=names)
    results = gcmr.gcmr(formula, table, **KEYWORDS).fit()
    assert_same(results, expected)
    assert_allclose(results.predict(table[:3]), expected.fittedvalues[:3], rtol=1e-5)


def test_arrays_subsets_and_the_callers_names(data, expected):
    table = pd.concat([data[:9].assign(id=-1), data], ignore_index=True)
    dose, keep = table["x"].to_numpy(), table["id"] >= 0  # noqa: F841
    by_row = {**KEYWORDS, "groups": table["id"].to_numpy(), "time": table["t"].tolist()}
    for subset in keep, keep.to_numpy(), table.index[keep]:
        assert_same(gcmr.gcmr("y ~ dose + g + flag", table, subset, **by_row).fit(), expected)
    exog = pd.DataFrame(expected.model.exog, columns=expected.params.index[:-1])
    assert_same(gcmr.GCMR(data["y"], exog, data=data, **KEYWORDS).fit(), expected)


def test_groups_of_one_are_independent(data, expected):
    lone = data[:6].assign(id=range(100, 106))
    model, alone = (
        gcmr.gcmr(FORMULA, table, **KEYWORDS) for table in (pd.concat([data, lone]), data)
    )
    twin = model.marginal.distribution(expected.predict(lone), None)
    assert model.loglike(expected.params) == pytest.approx(
        alone.loglike(expected.params) + twin.logpmf(lone["y"]).sum(), abs=2e-3
    )


@pytest.mark.parametrize(
    ("recode", "success"),
    [
        (lambda y: y, None),
        (lambda y: y.astype("boolean"), None),
        (lambda y: y.map({True: "yes", False: "no"}), "yes"),
        (
            lambda y: pd.Categorical(
                y.map({True: "dead", False: "well"}), ["well", "unknown", "dead"]
            ),
            "dead",
        ),
    ],
)
def test_binary_responses(recode, success, data):
    keywords = KEYWORDS | {"marginal": "binomial"}
    results = gcmr.gcmr("y ~ x", data.assign(y=recode(data["y"] > 2)), **keywords).fit()
    assert_same(results, gcmr.gcmr("I(1 * (y > 2)) ~ x", data, **keywords).fit())
    assert_same(
        results,
        gcmr.gcmr(
            "s + f ~ x", data.assign(s=1 * (data["y"] > 2), f=1 * (data["y"] <= 2)), **keywords
        ).fit(),
    )
    assert (
        ["Success:", success] in [row[:2] for row in results.summary().tables[0].lines]
    ) == bool(success)


def dates(start, frequency, **keywords):
    return lambda t: pd.date_range(start, periods=9, freq=frequency, **keywords)[t]


TIMES = {
    "far from zero": (lambda t: t + 10**12, "1 unit"),
    "daily": (dates("2020-02-25", "D"), "1 day"),
    "business days": (dates("2020-02-25", "B"), "1 business day"),
    "weekly": (dates("2020-02-25", "W"), "1 week"),
    "weekly, each group on its own day": (None, "1 week"),
    "fortnightly": (dates("2020-02-25", "14D"), "2 weeks"),
    "month ends": (dates("2019-11-30", "ME"), "1 month"),
    "business month ends": (dates("2019-11-01", "BME"), "1 month"),
    "mid-month": (lambda t: dates("2019-11-01", "MS")(t) + pd.Timedelta(days=14), "1 month"),
    "quarters": (dates("2019-01-01", "QS"), "1 quarter"),
    "years": (dates("1999-12-31", "YE"), "1 year"),
    "days over daylight saving": (dates("2021-03-24", "D", tz="Europe/Rome"), "1 day"),
    "UTC days in local time": (
        lambda t: dates("2021-03-24", "D", tz="UTC")(t).tz_convert("Europe/Rome"),
        "1 day",
    ),
    "hours over daylight saving": (dates("2021-10-30 23:00", "h", tz="Europe/Rome"), "1 hour"),
    "local shifts over daylight saving": (
        lambda t: dates("2021-03-27", "6h")(t).tz_localize("Europe/Rome"),
        "6 hours",
    ),
    "periods": (lambda t: pd.period_range("2019-11", periods=9, freq="M")[t], "1 period (M)"),
    "durations": (lambda t: pd.to_timedelta(15 * t, "min"), "15 minutes"),
    "date objects": (lambda t: [datetime.date(2020, 1, 1 + 2 * step) for step in t], "2 days"),
    "ISO dates": (lambda t: dates("2020-02-25", "D")(t).strftime("%Y-%m-%d"), "1 day"),
    "ISO months": (lambda t: dates("2019-11-01", "MS")(t).strftime("%Y-%m"), "1 month"),
    "ISO with offsets": (
        lambda t: dates("2021-03-24", "D", tz="Europe/Rome")(t).map(pd.Timestamp.isoformat),
        "1 day",
    ),
    "ordered categories": (
        lambda t: pd.Categorical.from_codes(t, list("ihgfedcba"), ordered=True),
        "1 level",
    ),
}


@pytest.fixture(scope="module")
def forecast(data, expected):
    """From a table to the forecast of group 1's last row, made without that row."""
    last, fixed = (data["id"] == 1) & (data["t"] == 8), expected.params.to_dict()

    def of(table):
        results = gcmr.gcmr(FORMULA, table[~last], **KEYWORDS).fit(fixed=fixed)
        return results.predict_conditional(table[last])

    return of


@pytest.fixture(scope="module")
def expected_forecast(data, forecast):
    return forecast(data).mean()


@pytest.mark.parametrize("form", TIMES)
def test_times(form, data, expected, forecast, expected_forecast):
    convert, step = TIMES[form]
    table = data.assign(
        t=convert(data["t"].to_numpy())
        if convert
        else pd.Timestamp("2020") + pd.to_timedelta(7 * data["t"] + data["id"], "D")
    )
    results = gcmr.gcmr(FORMULA, table, **KEYWORDS).fit()
    assert_same(results, expected)
    assert ["Time Step:", step] in [row[:2] for row in results.summary().tables[0].lines]
    ahead = forecast(table)
    assert_allclose(ahead.mean(), expected_forecast)
    assert ahead.plot().canvas.draw() is None


def test_an_unused_level_of_time_is_a_gap(data):
    kept = data[data["t"] != 5]
    levels = kept.assign(t=pd.Categorical.from_codes(kept["t"], list("ihgfedcba"), ordered=True))
    assert_same(
        gcmr.gcmr(FORMULA, levels, **KEYWORDS).fit(), gcmr.gcmr(FORMULA, kept, **KEYWORDS).fit()
    )


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 2000), (1e3, 5e6)])
def test_units_of_covariates_and_coordinates(scale, shift):
    table = example("negbin", "exponential", 1, 90)[0]
    moved = table.assign(**{name: scale * table[name] + shift for name in ("x", "east", "north")})
    first, second = (
        gcmr.gcmr("y ~ x", t, marginal="negbin", correlation=Matern(["east", "north"])).fit()
        for t in (table, moved)
    )
    assert second.llf == pytest.approx(first.llf, abs=1e-6)
    units = np.array([scale, 1, 1 / scale])
    assert_allclose(second.params[1:] * units, first.params[1:], rtol=1e-4)
    assert_allclose(second.bse[1:] * units, first.bse[1:], rtol=2e-3)
    assert_allclose(second.get_prediction().se, first.get_prediction().se, rtol=2e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_units_of_the_response(scale, shift):
    table = example("gaussian", "ar1", 1, 90)[0]
    first, second = (
        gcmr.gcmr("y ~ x", table.assign(y=y), marginal="gaussian", correlation=ARMA(1, 0)).fit()
        for y in (table["y"], scale * table["y"] + shift)
    )
    assert second.converged
    assert_allclose(second.bse / [scale, scale, scale, 1], first.bse, rtol=1e-3)
    assert second.params["ar.L1"] == pytest.approx(first.params["ar.L1"], abs=1e-6)


def test_one_nan_under_scale_drops_one_row(data):
    table = data.assign(x=data["x"].mask(data.index == 10))
    results = gcmr.gcmr("y ~ scale(x)", table, **KEYWORDS).fit()
    assert results.nobs == len(data) - 1
    assert_same(results, gcmr.gcmr("y ~ scale(x)", data.drop(10), **KEYWORDS).fit())


def test_a_lag_sees_the_rows_that_are_dropped(data):
    table = data.assign(y=data["y"].mask(data.index == 10))
    results = gcmr.gcmr("y ~ x.shift(1)", table, marginal="poisson").fit()
    assert_same(
        results,
        gcmr.gcmr("y ~ before", table.assign(before=data["x"].shift(1)), marginal="poisson").fit(),
    )


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_dates_as_a_coordinate_count_in_days(zone):
    table, model, truth = example("poisson", "line", 2, 30)
    table["when"] = pd.Timestamp("2020", tz=zone) + pd.to_timedelta(table["when"], "D")
    by_date = gcmr.gcmr(
        "y ~ x", table, marginal="poisson", correlation=model.correlation, groups="id"
    )
    assert by_date.loglike(truth) == pytest.approx(model.loglike(truth), abs=1e-7)
