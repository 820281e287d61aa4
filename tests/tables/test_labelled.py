"""A matrix, graph or table of coordinates that has labels is matched by them."""

import io

import numpy as np
import pandas as pd
import pytest
from zoo import example, ladder

import gcmr
from gcmr import correlations as cr

N = 24
NAMES = [f"R{number}" for number in np.random.default_rng(0).permutation(N)]
DATA = example("gaussian", "car", 1, N)[0][["y", "east", "north"]].assign(name=NAMES)
LINKS = ladder(N)
POINTS = DATA[["east", "north"]].to_numpy()
DISTANCES = np.linalg.norm(POINTS[:, None] - POINTS, axis=2)


def loglike(data, correlation, **keywords):
    model = gcmr.gcmr("y ~ 1", data, marginal="gaussian", correlation=correlation, **keywords)
    return model.loglike([1, 1.3, 0.25])


def square(matrix, labels=NAMES):
    return pd.DataFrame(matrix, labels, labels)


def through_csv(frame, **keywords):
    return pd.read_csv(io.StringIO(frame.to_csv(**keywords)))


def edges(labels=NAMES):
    return pd.DataFrame(np.array(labels)[np.argwhere(LINKS)], columns=["focal", "neighbor"])


def graph():
    libpysal = pytest.importorskip("libpysal")
    return libpysal.graph.Graph.from_W(libpysal.weights.full2W(LINKS, ids=NAMES))


FORMS = {
    "matrix": (lambda: cr.CAR(square(LINKS).iloc[::-1]), cr.CAR(LINKS)),
    "header alone": (lambda: cr.CAR(through_csv(square(LINKS), index=False)), cr.CAR(LINKS)),
    "first column": (lambda: cr.CAR(through_csv(square(LINKS))), cr.CAR(LINKS)),
    "edges": (lambda: cr.CAR(edges()), cr.CAR(LINKS)),
    "weighted edges": (lambda: cr.CAR(edges().assign(weight=2.0), "name"), cr.CAR(LINKS)),
    "graph": (lambda: cr.CAR(graph()), cr.CAR(LINKS)),
    "graph's edges": (lambda: cr.CAR(graph().adjacency), cr.CAR(LINKS)),
    "distances": (lambda: cr.Matern(distances=square(DISTANCES)), cr.Matern(POINTS)),
    "coordinates": (lambda: cr.Matern(pd.DataFrame(POINTS, NAMES)), cr.Matern(POINTS)),
    "pattern": (lambda: cr.Pattern({"kin": square(LINKS)}), cr.Pattern({"kin": LINKS})),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("place", ["index", "column"])
def test_a_sorted_table_gives_the_same_likelihood(form, place):
    make, by_position = FORMS[form]
    data = DATA.sort_values("y").reset_index(drop=True)
    data = data.set_index("name") if place == "index" else data
    assert loglike(data, make()) == pytest.approx(loglike(DATA, by_position))


def test_a_part_of_the_table_finds_its_rows_and_predicts_the_rest():
    results, expected = (
        gcmr.gcmr("y ~ 1", DATA[4:], marginal="gaussian", correlation=correlation).fit()
        for correlation in (cr.Matern(distances=square(DISTANCES)), cr.Matern(["east", "north"]))
    )
    found = results.predict_conditional({"name": NAMES[:4]}, parameter_uncertainty=False).mean()
    np.testing.assert_allclose(
        found, expected.predict_conditional(DATA[:4], parameter_uncertainty=False).mean(), rtol=1e-5
    )


def test_numbered_regions_match_a_header_of_text():
    ids = list(range(101, 101 + N))
    header = through_csv(square(LINKS, ids), index=False)
    found = loglike(DATA.assign(name=ids)[::-1], cr.CAR(header, "name"))
    assert found == pytest.approx(loglike(DATA, cr.CAR(LINKS)))


def test_labels_that_contradict_the_rows_are_refused():
    misspelt = DATA.assign(name=["nowhere", *NAMES[1:]])
    with pytest.raises(ValueError, match="lacks the labels 'nowhere', of row 0"):
        loglike(misspelt, cr.Matern(distances=square(DISTANCES)))
    for correlation in cr.Matern(DATA[["east", "north"]]), cr.CAR(np.argwhere(LINKS)):
        with pytest.raises(ValueError, match="by label or by position"):
            loglike(DATA.sort_values("y"), correlation)
    with pytest.raises(ValueError, match="Name the column that holds them with region="):
        loglike(DATA.assign(partner=NAMES[::-1]), cr.CAR(square(LINKS)))
    with pytest.raises(ValueError, match="not symmetric"):
        cr.CAR(edges().assign(weight=np.arange(LINKS.sum())))


@pytest.mark.parametrize(
    "names", [("lon", "lat"), ("Longitude", "Latitude"), ("gps_lng", "decimalLatitude")]
)
def test_latitude_and_longitude_are_never_swapped(names):
    degrees = POINTS / 500 + [5, 55]
    data = DATA.assign(**dict(zip(names, degrees.T, strict=True)))
    expected = loglike(data, cr.Matern(degrees, metric="haversine"))
    for coords in names, names[::-1], data[list(names[::-1])]:
        assert loglike(data, cr.Matern(coords, metric="haversine")) == expected


def test_index_levels_serve_as_columns():
    indexed = DATA.set_index(["name", "east", "north"])
    assert loglike(indexed, cr.Matern(["east", "north"])) == loglike(DATA, cr.Matern(POINTS))
    assert loglike(indexed, cr.CAR(edges(), "name")) == loglike(DATA, cr.CAR(edges(), "name"))
