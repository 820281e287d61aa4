"""No row outlives remove_data, wherever it was held."""

import io
import pickle
import re
from importlib.metadata import metadata

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import example, ladder

import gcmr
from gcmr import correlations as cr

DATA = example("gaussian", "exponential", 1, 60)[0].assign(name=[f"patient{i}" for i in range(60)])
NAMED = DATA.set_index("name", drop=False)


def saved(formula, correlation=None):
    def standardised(values):  # a local function is saved by value, with what it refers to
        return (values - DATA["x"].mean()) / DATA["x"].std()

    file = io.BytesIO()
    results = gcmr.gcmr(formula, NAMED, marginal="gaussian", correlation=correlation).fit()
    results.save(file, remove_data=True)
    return file.getvalue()


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
@pytest.mark.parametrize(
    ("formula", "correlation"),
    [
        ("y ~ standardised(x)", None),
        ("y ~ I(x - DATA.x.mean())", None),
        ("y ~ name.str.len()", None),
        ("y ~ x", cr.Matern(NAMED[["east", "north"]])),
        ("y ~ x", cr.CAR(pd.DataFrame(ladder(60), NAMED.index, NAMED.index), NAMED["name"])),
        ("y ~ x", cr.Pattern({"kin": pd.DataFrame(ladder(60), NAMED.index, NAMED.index)})),
    ],
)
def test_no_rows_are_left(formula, correlation):
    contents = saved(formula, correlation)
    assert b"patient37" not in contents
    assert not any(np.float64(DATA[name][37]).tobytes() in contents for name in ("x", "y", "east"))
    assert "Gaussian" in str(pickle.loads(contents).summary())


def test_a_function_that_held_rows_is_named_and_others_still_predict():
    def bend(values):
        return np.abs(values)

    with pytest.raises(ValueError, match=r"'standardised', which held rows.*as a column"):
        pickle.loads(saved("y ~ standardised(x)")).predict({"x": [0.0]})
    results = gcmr.gcmr("y ~ bend(x - x.mean())", DATA, marginal="gaussian").fit()
    expected = results.fittedvalues[:3]
    results.remove_data()
    assert_allclose(results.predict(DATA[:3]), expected)


def test_the_metadata_cover_the_tables():
    declared, files = (
        metadata("gcmr")["License-Expression"],
        metadata("gcmr").get_all("License-File"),
    )
    for terms in gcmr.datasets.available()["terms"]:
        family, version = re.search(r"(L?GPL|Apache|BSD|CC0)\D*(\d?)", terms).groups()
        assert f" {family}-{version}" in f" {declared}"
        assert family == "BSD" or f"LICENSES/{family}-{version or 1}.0.txt" in files
