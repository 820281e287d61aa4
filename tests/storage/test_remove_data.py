"""No row outlives remove_data, wherever it was held."""

import functools
import io
import pickle
import re
from importlib.metadata import metadata
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import DEPENDENCES, MARGINS, example, ladder, model_of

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


def bytes_of(results):
    file = io.BytesIO()
    results.save(file, remove_data=True)
    return file.getvalue()


def found_in(contents, values):
    """The values that a file holds, as text or as floats in either byte order."""

    def forms(value):
        if isinstance(value, str):
            return [value.encode(), value.encode("utf-32-le")]
        return [np.float64(value).tobytes(), np.float64(value).byteswap().tobytes()]

    return [value for value in values if any(form in contents for form in forms(value))]


def test_the_search_of_the_bytes_finds_what_is_there():
    values = [*DATA["name"][:3], *DATA["x"][:3]]
    assert found_in(pickle.dumps([DATA["name"].tolist(), DATA["x"].to_numpy()]), values) == values
    assert found_in(pickle.dumps(values), values) == values


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    ("margin", "dependence"),
    [*((name, "exchangeable") for name in MARGINS), *(("gaussian", name) for name in DEPENDENCES)],
)
def test_every_kind_of_model(margin, dependence):
    data, _, truth = example(margin, dependence, 4, 6)
    data = data.assign(id=data["id"].map("patient{}".format)).rename(index="record{}".format)
    model = model_of(MARGINS[margin], DEPENDENCES[dependence], data)
    results = model.fit(fixed=dict(zip(model.param_names, truth, strict=True)))
    expected, contents = results.predict(data), bytes_of(results)
    numbers = data[["x", "y", "east", "north", "when"]].to_numpy(float).ravel()
    assert not found_in(contents, [*data["id"], *data.index, *numbers[numbers % 1 != 0]])
    opened = pickle.loads(contents)
    assert_allclose(opened.predict(data), expected)
    assert repr(model.correlation).removesuffix("()") in str(opened.summary())


PEOPLE = pd.DataFrame(np.random.default_rng(0).random((5, 3)), columns=["kg", "east", "north"])
PEOPLE.index = [f"person{at}" for at in range(5)]
VISITS = pd.DataFrame({"name": PEOPLE.index.repeat(12), "id": np.arange(60) // 12, "y": DATA["y"]})
VISITS = VISITS.assign(kg=PEOPLE["kg"].repeat(12).to_numpy(), x=DATA["x"], count=DATA.index % 4)


class Homes(cr.Correlation):
    parameters, columns = (cr.Parameter("corr.rho", 0.2, 0, 1),), ("name",)

    def __init__(self):
        self.east = PEOPLE["east"].to_dict()

    def matrix(self, params, rows):
        east = rows["name"].map(self.east).to_numpy()
        return np.eye(len(rows)) * (1 - params) + params * np.exp(-abs(east - east[:, None]))


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    ("terms", "correlation"),
    [
        ("name.map(table.kg)", None),
        ("name.map(mapping)", None),
        ("I(array[id])", None),
        ("np.take(numbers, id)", None),
        ("name.isin(chosen)", None),
        ("looked_up(name)", None),
        ("name.map(method)", None),
        ("name.map(bound)", None),
        ("I(settings.array[id])", None),
        ("I(x + kg.groupby(id).mean()[id].to_numpy())", None),
        ("name.str[-1].astype(int)", None),
        ("name.astype('category').cat.codes", None),
        ("1", cr.Matern(PEOPLE[["east", "north"]], id="name") + cr.Independence()),
        (
            "1",
            cr.CAR(pd.DataFrame(ladder(5), PEOPLE.index, PEOPLE.index), "name") + cr.Shared("id"),
        ),
        ("1", cr.Related(pd.DataFrame(np.diag(PEOPLE["kg"]), PEOPLE.index, PEOPLE.index), "name")),
        ("1", Homes()),
    ],
)
def test_a_few_subjects_with_many_rows_are_not_kept(terms, correlation):
    mapping, array = PEOPLE["kg"].to_dict(), PEOPLE["kg"].to_numpy()
    names = {
        "table": PEOPLE,
        "mapping": mapping,
        "array": array,
        "numbers": tuple(array.tolist()),
        "chosen": list(PEOPLE.index[:2]),
        "looked_up": lambda column: column.map(lambda each: mapping[each]),
        "method": mapping.get,
        "bound": functools.partial(dict.get, mapping),
        "settings": SimpleNamespace(array=array),
    }
    keywords = {"correlation": correlation, "eval_env": names}
    models = [gcmr.gcmr(f"y ~ {terms}", VISITS, marginal="gaussian", **keywords)]
    formulas = [f"y ~ {terms}", f"count ~ x | {terms}"]
    models.append(gcmr.joint(formulas, VISITS, ["gaussian", "gaussian"], **keywords))
    for model in models:
        contents = bytes_of(model.fit(maxiter=2))
        assert not found_in(contents, [*PEOPLE.index, *PEOPLE.to_numpy().ravel()])
        assert "Gaussian" in str(pickle.loads(contents).summary())


def test_knots_breaks_and_levels_are_kept_for_predictions():
    knots, breaks, order, cut = np.array([-1.0, 1.0]), [-9, 0, 9], [3, 2, 1, 0], 0.5
    scale = pd.Categorical.from_codes(VISITS["id"], list("edcba"), ordered=True)
    data = VISITS.assign(grade=scale, size=pd.Categorical(VISITS["id"] ** 2 + 1))
    formula = (
        "y ~ bs(x, knots=knots) + pd.cut(x, breaks) + C(count, levels=order) + I(kg > cut)"
        " + I(grade > 'd') + log(size)"
    )
    names = {"knots": knots, "breaks": breaks, "order": order, "cut": cut, "pd": pd}
    results = gcmr.gcmr(formula, data, marginal="gaussian", eval_env=names).fit()
    expected = results.fittedvalues
    assert_allclose(pickle.loads(bytes_of(results)).predict(data), expected)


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
