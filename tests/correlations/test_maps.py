"""Adjacencies in every form, and coordinates on the sphere."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from zoo import car_matrix, example, ladder

import gcmr
from gcmr import correlations as cr

DATA = (
    example("poisson", "ar1", 4, 8)[0]
    .assign(rate=lambda d: (d["y"] + 1) / 20)
    .set_axis(range(100, 132))
)


def test_every_form_of_a_map_with_islands_and_regions_without_rows():
    adjacency = np.pad(ladder(8), (0, 2))
    ids = np.array(list("abcdefghij"))
    data = DATA[:10].assign(region=ids, position=range(10), y=DATA["y"].mask(DATA.index == 102))
    edges = pd.DataFrame(ids[np.argwhere(np.triu(adjacency))])
    forms = [
        cr.CAR(adjacency),
        cr.CAR(edges, "region"),
        cr.CAR(pd.DataFrame(adjacency, ids, ids).iloc[::-1], "region"),
    ]
    forms += [
        cr.CAR(sparse.csr_array(adjacency), "position"),
        cr.CAR(np.argwhere(adjacency)),
        cr.CAR(edges, ids),
    ]
    expected = np.delete(np.delete(car_matrix(adjacency, 0.7), 2, 0), 2, 1)
    for correlation in forms:
        results = gcmr.gcmr("y ~ 1", data, marginal="poisson", correlation=correlation).fit(
            fixed={"corr.rho": 0.7}
        )
        assert_allclose(results.correlation_matrix(), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_libpysal_graphs():
    libpysal = pytest.importorskip("libpysal")
    weights = libpysal.weights.lat2W(4, 8)
    for graph in weights, libpysal.graph.Graph.from_W(weights):
        model = gcmr.gcmr(
            "y ~ 1",
            DATA.assign(cell=range(32))[::-1],
            marginal="poisson",
            correlation=cr.CAR(graph, "cell"),
        )
        assert_allclose(
            model.fit(fixed={"corr.rho": 0.5}).correlation_matrix(),
            car_matrix(weights.full()[0], 0.5)[::-1, ::-1],
        )


def test_haversine_gives_kilometres():
    data = pd.DataFrame(
        {"y": [0.1, 0.5, 0.2, 0.9], "lon": [0, 90, 179, -179], "lat": [0, 90, 0, 0]}
    )
    model = gcmr.gcmr(
        "y ~ 1",
        data,
        marginal="gaussian",
        correlation=cr.Matern(["lon", "lat"], metric="haversine"),
    )
    kilometres = -5000 * np.log(
        model.fit(fixed={"corr.range": 5000}).correlation_matrix().to_numpy()
    )
    assert_allclose([kilometres[0, 1], kilometres[2, 3]], [10007.6, 222.39], rtol=1e-4)
