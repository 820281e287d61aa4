"""Bands, long ids, placeholders and spreadsheets' dates; and messages that name the true cause."""

import numpy as np
import pandas as pd
import pytest
from cases import gaussian, subjects

import gcmr
from gcmr.correlations import ARMA, Matern
from gcmr.exceptions import NotApplicableError

DATA = subjects()


@pytest.mark.parametrize(
    "labels",
    [
        ["0", "1", "2", "3+"],
        ["<25", "25-29", "30-35", ">35"],
        list("K123"),
        ["1", "2", "3 or more"],
    ],
)
def test_bands_are_a_factor(labels):
    model = gaussian("y ~ band", DATA.assign(band=np.resize(labels, len(DATA))))
    assert model.exog.shape[1] == len(labels)


def test_long_ids_stay_distinct_beside_a_missing_one():
    ids = DATA["id"].astype("Int64").mask(DATA.index == 0)
    short, long = (gaussian("y ~ (1 | id)", DATA.assign(id=ids + by)).fit() for by in (0, 10**17))
    assert long.llf == pytest.approx(short.llf)
    with pytest.raises(ValueError, match="over 15 digits as floats"):
        gaussian("y ~ (1 | id)", DATA.assign(id=1e17 + 64.0 * DATA["id"]))


@pytest.mark.parametrize("mark", ["-", "?", "n/a", "#N/A"])
def test_a_placeholder_is_never_silently_a_level(mark):
    is_marked = DATA.index % 11 == 0
    with pytest.raises(ValueError, match=r"'id'.*rows 0, 11.*blank"):
        gaussian(
            "y ~ (1 | id)", DATA.assign(id=DATA["id"].map("S{:02}".format).mask(is_marked, mark))
        )
    arm = pd.Series(np.resize(["drug", "diet", "control"], len(DATA))).mask(is_marked, mark)
    with pytest.warns(UserWarning, match=r"'arm'.*rows 0, 11.*na_values"):
        gaussian("y ~ arm", DATA.assign(arm=arm))


def test_a_blank_level_is_missing_unless_it_is_the_other_half_of_a_flag():
    assert gaussian("y ~ g", DATA.assign(g=["a", "b", " "] * 80)).nobs == 160
    assert gaussian("y ~ g", DATA.assign(g=["x", ""] * 120)).nobs == 240


def series(times):
    return gaussian("y ~ 1", DATA[: len(times)].assign(t=times), correlation=ARMA(1, 0), time="t")


@pytest.mark.parametrize("frequency", ["MS", "B"])
def test_a_spreadsheets_dates_are_dates(frequency):
    dates = pd.date_range("2020-01-01", periods=60, freq=frequency)
    serials = (dates - pd.Timestamp("1899-12-30")).days
    assert series(serials).loglike([0, 1, 0.5]) == series(range(60)).loglike([0, 1, 0.5])


def test_a_total_among_the_times_is_named():
    with pytest.raises(ValueError, match="'Total' in row 30"):
        series([*map(str, range(30)), "Total"])


@pytest.mark.parametrize(
    ("formula", "data", "keywords", "message"),
    [
        ("y ~ (1 | id)", DATA.rename(columns={"id": "ID"}), {}, "Did you mean 'ID'"),
        ("y ~ weight", DATA, {}, "The columns are 'id', 't', 'x', 'y'"),
        ("y ~ x", {"y;x": ["1;2"]}, {}, "another sep="),
        ("y ~ x", DATA.assign(w=1 / 240), {"freq_weights": "w"}, "freq_weights sum to only 1"),
    ],
)
def test_refusals(formula, data, keywords, message):
    with pytest.raises(ValueError, match=message):
        gaussian(formula, data, **keywords)


def test_ids_written_once_for_each_block():
    data = DATA.assign(id=DATA["id"].where(DATA["t"] == 0))
    with pytest.warns(UserWarning, match="ffill"), pytest.raises(ValueError, match="'id' in 200"):
        gaussian("y ~ t + (1 | id)", data)


def test_two_names_for_coordinates():
    with pytest.raises(ValueError, match="coordinates as one argument"):
        Matern("u", "v")


def test_an_offset_without_its_log():
    data = {"y": np.arange(300) % 2, "days": np.linspace(10, 900, 300)}
    with pytest.warns(UserWarning, match=r"offset runs from 10 to 900.*offset\(log"):
        gcmr.gcmr("y ~ offset(days)", data, marginal="poisson")


def test_shares_of_slopes_without_a_level():
    with pytest.raises(NotApplicableError, match="Give the slopes an intercept"):
        gaussian("y ~ x + (0 + t | id)", DATA).fit().variance_shares()


def test_tweedie_on_counts():
    counts = {"y": np.random.default_rng(0).poisson(1.5, 200)}
    with pytest.warns(Warning, match=".") as caught:
        gcmr.gcmr("y ~ 1", counts, marginal="tweedie").fit()
    assert any("holds whole numbers" in str(each.message) for each in caught)
