"""Maps, coordinates, ids and times are matched in the one way that they can be, or refused."""

import numpy as np
import pandas as pd
import pytest
from cases import gaussian, subjects
from scipy.signal import lfilter
from scipy.spatial.distance import cdist
from zoo import ladder

import gcmr
from gcmr.correlations import ARMA, CAR, Matern, Pattern, Unstructured

RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame(RANDOM.random((12, 2)), columns=["east", "north"])
SITES = SITES.assign(name=RANDOM.permutation(list("abcdefghijkl")), y=RANDOM.normal(size=12))
SITES = SITES.assign(number=RANDOM.permutation(12) + 1, note="x")
POINTS = SITES[["east", "north"]].to_numpy()


def loglike(correlation, data=SITES):
    return gaussian("y ~ 1", data, correlation=correlation).loglike([0, 1, 0.2])


@pytest.mark.parametrize("column", ["name", "number"])
@pytest.mark.parametrize(
    ("make", "values", "keyword"),
    [
        (Matern, POINTS, "id"),
        (lambda table, **id: Matern(distances=table, **id), cdist(POINTS, POINTS), "id"),
        (lambda table, **id: Pattern({"near": table}, **id), 1.0 * ladder(12), "id"),
        (CAR, 1.0 * ladder(12), "region"),
    ],
)
def test_labels_are_looked_for_only_where_the_user_says(make, values, keyword, column):
    expected, ids = loglike(make(values)), SITES[column].to_numpy()
    table = pd.DataFrame(values, ids, ids if values.shape[1] == 12 else None).sort_index()
    with pytest.raises(ValueError, match=f"Name the column that holds them with {keyword}="):
        loglike(make(table))
    assert loglike(make(table, **{keyword: column})) == pytest.approx(expected)
    assert loglike(make(table.rename_axis(column))) == pytest.approx(expected)
    assert loglike(make(table), SITES.set_index(ids)) == pytest.approx(expected)


def test_a_map_without_labels_is_not_matched_to_names_or_to_numbers_out_of_order():
    for region in "name", "number":
        for adjacency in ladder(12), pd.DataFrame(ladder(12)):
            with pytest.raises(ValueError, match="nothing says which of them"):
                loglike(CAR(adjacency, region))
    in_order = SITES.assign(number=range(1, 13))
    assert loglike(CAR(ladder(12), "number"), in_order) == pytest.approx(loglike(CAR(ladder(12))))


def test_degrees_need_their_metric():
    data = SITES.assign(lon=10 + SITES["east"], Latitude=66 + SITES["north"])
    for coords in ["lon", "Latitude"], data[["Latitude", "lon"]]:
        with pytest.raises(ValueError, match=r'look like degrees.*metric="haversine"'):
            loglike(Matern(coords), data)
        expected = loglike(Matern(POINTS))
        assert loglike(Matern(coords, metric="euclidean"), data) == pytest.approx(expected)
    assert np.isfinite(loglike(Matern(["lon", "Latitude"]), data.assign(lon=1000 * data["lon"])))


@pytest.mark.parametrize("mark", [-999, "n/a", "unknown"])
def test_an_id_that_may_stand_for_none_is_refused_unless_it_is_a_category(mark):
    data = subjects()
    labels = data["id"] if mark == -999 else data["id"].map("S{}".format).astype(object)
    doubtful = data.assign(id=labels.mask(data["id"] == 3, mark))
    for formula, keywords in ("y ~ (1 | id)", {}), ("y ~ 1", {"groups": "id"}):
        with pytest.raises(ValueError, match=r"Column 'id' has .* in rows 18, 19.*category"):
            gaussian(formula, doubtful, **keywords)
    meant = gaussian("y ~ (1 | id)", doubtful.astype({"id": "category"})).fit()
    assert meant.llf == pytest.approx(gaussian("y ~ (1 | id)", data).fit().llf)


def test_rows_that_a_subset_takes_from_a_series_are_not_closed_up():
    series = pd.DataFrame({"y": lfilter([1], [1, -0.8], RANDOM.normal(size=900)), "t": range(900)})
    keep = RANDOM.random(900) < 0.4
    for formula, correlation in ("y ~ 1", ARMA(1, 0)), ("y ~ lag(y)", None):
        with pytest.raises(ValueError, match=r"takes rows out of a series.*Give time="):
            gaussian(formula, series, subset=keep, correlation=correlation)
    timed = gaussian("y ~ 1", series, subset=keep, correlation=ARMA(1, 0), time="t").fit()
    assert timed.params["ar.L1"] == pytest.approx(0.8, abs=0.08)


def test_a_subset_that_leaves_no_gap_needs_no_time():
    data = subjects(20, 4).sort_values("t")
    for correlation, used in (
        (ARMA(1, 0), (data["id"] % 2 == 0) & (data["t"] > data["id"] % 3 - 1)),
        (Unstructured(), data["t"] != 1),
    ):
        keywords = {"correlation": correlation, "groups": "id"}
        part, alone = (
            gaussian("y ~ 1", data, subset=used, **keywords),
            gaussian("y ~ 1", data[used], **keywords),
        )
        assert part.loglike(alone.start_params) == pytest.approx(alone.loglike(alone.start_params))
    with pytest.raises(ValueError, match="takes rows out of a series"):
        gaussian("y ~ 1", data, subset=data.index != 0, correlation=Unstructured(), groups="id")


def test_labels_that_contradict_positions_are_refused():
    exog = SITES[["east", "north"]].assign(const=1.0)
    with pytest.raises(ValueError, match="exog_disp has the other arguments' row labels"):
        gcmr.GCMR(SITES["y"], exog, marginal="gaussian", exog_disp=exog[::-1])
    results = gcmr.GCMR(SITES["y"], exog, marginal="gaussian").fit()
    with pytest.raises(ValueError, match="lacks 'east'"):
        results.predict(exog.iloc[:, ::-1].rename(columns={"east": "East"}))
    with pytest.raises(ValueError, match="some of the data's row labels"):
        gaussian("y ~ 1", SITES[1:11], offset=SITES["east"][2:])
