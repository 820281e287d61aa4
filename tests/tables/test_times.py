"""Times in any unambiguous spelling, as ``time``, as a coordinate and in new rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import example

import gcmr
from gcmr import correlations as cr

DATA = example("gaussian", "ar1", 1, 60)[0][["y", "t"]].drop([7, 30]).reset_index(drop=True)
STEPS = DATA["t"].to_numpy()
MONTHS = pd.date_range("2015-01-01", periods=70, freq="MS")
WEEKS = pd.date_range("2020-06-01", periods=70, freq="7D")
QUARTERS = pd.date_range("2000-01-01", periods=70, freq="QS")
DAYS = pd.date_range("2020-12-01", periods=70)
SPELLINGS = {
    "Jan 2015": (MONTHS, MONTHS.strftime("%b %Y")),
    "January 2015": (MONTHS, MONTHS.strftime("%B %Y")),
    "2015M01": (MONTHS, MONTHS.strftime("%YM%m")),
    "01/2015": (MONTHS, MONTHS.strftime("%m/%Y")),
    "201501": (MONTHS, MONTHS.year * 100 + MONTHS.month),
    "2015.01": (MONTHS, MONTHS.year + MONTHS.month / 100),
    "2020-W23": (WEEKS, WEEKS.strftime("%G-W%V")),
    "2020/06/01": (WEEKS, WEEKS.strftime("%Y/%m/%d")),
    "2000 Q1": (QUARTERS, QUARTERS.to_period().strftime("%Y Q%q")),
    "Q1 2000": (QUARTERS, QUARTERS.to_period().strftime("Q%q %Y")),
    "20201201": (DAYS, DAYS.strftime("%Y%m%d").astype(int)),
    "01DEC2020": (DAYS, DAYS.strftime("%d%b%Y").str.upper()),
    "December 1, 2020": (DAYS, DAYS.strftime("%B %d, %Y")),
    "day first": (DAYS, DAYS.strftime("%d.%m.%Y")),
    "month first": (DAYS, DAYS.strftime("%m/%d/%Y")),
}


def fit(data, correlation=None, **keywords):
    correlation = correlation or cr.ARMA(1, 0)
    return gcmr.gcmr("y ~ 1", data, marginal="gaussian", correlation=correlation, **keywords).fit()


def forecast(results, new):
    return results.predict_conditional(new, parameter_uncertainty=False).summary_frame().to_numpy()


@pytest.fixture(scope="module")
def expected():
    return forecast(fit(DATA, time="t"), {"t": [63]})


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_as_time_and_as_a_coordinate(name, expected):
    dates, spelt = SPELLINGS[name]
    by_time = fit(DATA.assign(t=spelt[STEPS]), time="t")
    by_place, by_date = (fit(DATA.assign(t=t[STEPS]), cr.Matern("t")) for t in (spelt, dates))
    for new in spelt[[63]], dates[[63]]:
        assert_allclose(forecast(by_time, {"t": new}), expected)
        assert_allclose(forecast(by_place, {"t": new}), forecast(by_date, {"t": dates[[63]]}))


@pytest.mark.parametrize(("size", "digits"), [(0.25, 9), (1 / 12, 9), (1 / 12, 2), (1 / 52, 3)])
def test_evenly_spaced_decimals(size, digits, expected):
    results = fit(DATA.assign(t=np.round(2000.5 + size * STEPS, digits)), time="t")
    assert_allclose(forecast(results, {"t": [round(2000.5 + size * 63, digits)]}), expected)
    with pytest.raises(ValueError, match="off the fitted one"):
        forecast(results, {"t": [2000.5 + size * 63.5]})


@pytest.mark.parametrize("frequency", ["h", "D"])
def test_new_rows_in_another_zone(frequency, expected):
    instants = pd.date_range("2021-03-01", periods=70, freq=frequency, tz="Asia/Tokyo")
    data, new = DATA.assign(t=instants[STEPS]), instants[[63]]
    by_time, by_place = fit(data, time="t"), fit(data, cr.Matern("t"))
    elsewhere = new.tz_convert("America/New_York")
    for other in elsewhere, new.tz_localize(None), [elsewhere[0].isoformat()]:
        assert_allclose(forecast(by_time, {"t": other}), expected)
        assert_allclose(forecast(by_place, {"t": other}), expected, rtol=1e-4)


def test_whole_numbers_that_are_never_one_apart(expected):
    with pytest.warns(UserWarning, match="'t' are never 1 apart, so one step is taken as 2 units"):
        results = fit(DATA.assign(t=1830 + 2 * STEPS), time="t")
    assert_allclose(forecast(results, {"t": [1830 + 2 * 63]}), expected)
    with pytest.warns(UserWarning, match="never one step"):
        fit(DATA.assign(t=2 * STEPS + STEPS // 2), time="t")
    with pytest.warns(UserWarning, match="a year followed by a week"):
        fit(DATA.assign(t=WEEKS.strftime("%G%V").astype(int)[STEPS]), time="t")


def test_an_index_of_dates_orders_the_rows_and_places_new_ones():
    data = DATA[["y"]].set_axis(MONTHS[:58])
    results = fit(data.sample(frac=1, random_state=0))
    assert "order of the dates in the index" in " ".join(str(results.summary()).split())
    by_row = forecast(fit(DATA), pd.DataFrame(index=range(3)))
    assert_allclose(forecast(results, pd.DataFrame(index=MONTHS[[60, 58]])), by_row[[2, 0]])
    with pytest.raises(ValueError, match=r"index have gaps.*time=data\.index"):
        fit(DATA.set_axis(MONTHS[STEPS]))


def test_unstructured_reads_numbers_in_text_and_shows_its_order():
    data = example("gaussian", "unstructured", 40)[0]
    named = data.assign(t=data["t"].map(dict(enumerate(["Week 2", "Week 4", "Week 8", "Week 12"]))))
    ours, expected = (fit(t, cr.Unstructured(), groups="id", time="t") for t in (named, data))
    assert_allclose(ours.params, expected.params)
    assert "1 = Week 2, 2 = Week 4, 3 = Week 8, 4 = Week 12" in " ".join(
        str(ours.summary()).split()
    )
