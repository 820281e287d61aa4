"""Trees, pedigrees and given matrices, against dense algebra."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from truths import assert_gradient
from zoo import ladder_tree, relationships

import gcmr
from gcmr._planning import planner
from gcmr.correlations import ARMA, Correlation, Independence, Related, Shared


def herd(size=60, seed=0):
    """A pedigree, its matrix, and two records of most of the animals."""
    random, ids = np.random.default_rng(seed), np.arange(1, size + 1)
    parents = random.integers(0, np.maximum(ids - 4, 1), (2, size))
    parents -= (parents % 2 != [[1], [0]]) & (parents > 0)  # the sires are odd and the dams even
    pedigree = pd.DataFrame({"id": ids, "sire": parents[0], "dam": parents[1]})
    kinship = relationships(pedigree)
    data = pd.DataFrame({"id": ids[8:-6].repeat(2), "t": np.tile([0, 1], size - 14)})
    effects = np.linalg.cholesky(kinship) @ random.standard_normal(size)
    noise = random.standard_normal((2, len(data)))
    return pedigree, kinship, data.assign(x=noise[0], y=effects[data["id"] - 1] + noise[1])


PEDIGREE, KINSHIP, RECORDS = herd()


def among(rows):
    return KINSHIP.loc[rows["id"], rows["id"]].to_numpy()


def held(correlation, params, data=RECORDS, **keywords):
    model = gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=correlation, **keywords)
    return model.fit(fixed=dict(zip(model.param_names, params, strict=True)))


@pytest.fixture(params=["matrix", "blocks", "sparse"])
def related(request, monkeypatch):
    if request.param == "matrix":
        return Related(KINSHIP.sample(frac=1, random_state=0), "id")
    monkeypatch.setattr(planner, "forced", request.param)
    return Related.from_pedigree(PEDIGREE.sample(frac=1, random_state=0), "id")


def test_the_animal_model_and_its_relatives_with_no_record(related):
    results = held(related + Shared("id"), [0.1, 0.2, 1.3, 0.4, 0.2])
    new = pd.DataFrame({"id": [60, 3, 20, None], "x": 0.0})
    both = pd.concat([RECORDS, new[:3].astype(int)], ignore_index=True)
    cov = 0.4 * among(both) + 0.2 * np.equal.outer(*[both["id"].to_numpy()] * 2)
    cov, n = 1.3**2 * (cov + 0.4 * np.eye(len(both))), len(RECORDS)
    residuals = RECORDS["y"] - 0.1 - 0.2 * RECORDS["x"]
    assert results.llf == pytest.approx(
        stats.multivariate_normal(cov=cov[:n, :n]).logpdf(residuals)
    )
    assert_gradient(results.model, results.params.to_numpy())
    weights = np.linalg.solve(cov[:n, :n], cov[:n, n:]).T
    prediction = pickle.loads(pickle.dumps(results)).predict_conditional(new)
    assert_allclose(prediction.mean(), [*(0.1 + weights @ residuals), 0.1])
    assert_allclose(prediction.var(), [*np.diag(cov[n:, n:] - weights @ cov[:n, n:]), 1.3**2])
    assert_allclose(results.predict(new[:3], "var"), cov.diagonal()[n:])
    assert_allclose(np.cov(results.simulate(20_000, rng=0)), cov[:n, :n], atol=0.12)

    across = 1.3**2 * 0.4 * KINSHIP[RECORDS["id"]].to_numpy()
    effects = results.predicted_effects("related", "response").droplevel("effect")
    weights = np.linalg.solve(cov[:n, :n], across.T).T
    assert list(effects.index) == list(KINSHIP.index)
    assert_allclose(effects["estimate"], weights @ residuals, atol=1e-9)
    assert_allclose(effects["std err"] ** 2, np.diag(1.3**2 * 0.4 * KINSHIP - weights @ across.T))


def test_a_product_keeps_the_diagonal(related):
    results = held(related * ARMA(1, 0) + Independence(), [0, 0, 1, 0.6, 0.5], time="t")
    cov = 0.6 * among(RECORDS) * 0.5 ** abs(np.subtract.outer(*[RECORDS["t"].to_numpy()] * 2))
    expected = stats.multivariate_normal(cov=cov + 0.4 * np.eye(len(cov))).logpdf(RECORDS["y"])
    assert results.llf == pytest.approx(expected)


def test_alone_it_is_generalised_least_squares(related):
    data = RECORDS[RECORDS["t"] == 0]
    results = gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=related).fit(
        reml=True, cov_type="nonrobust"
    )
    theirs = sm.GLS(data["y"], sm.add_constant(data["x"]), sigma=among(data)).fit()
    assert_allclose([results.params[:2], results.bse[:2]], [theirs.params, theirs.bse], rtol=1e-4)
    assert "no residual term" in str(results.summary())
    assert np.isfinite(results.model.fit(cov_type="HC0").bse).all()


def test_a_users_matrix_with_no_parameters_still_links_the_rows():
    class Known(Correlation):
        def matrix(self, params, rows):
            return 0.5 + 0.5 * np.eye(len(rows))

    expected = held(Shared("id"), [0, 0, 1, 0.5]).llf
    assert held(Known(), [0, 0, 1], groups="id").llf == pytest.approx(expected)


def test_counts_on_a_tree_have_a_profile_and_two_names_tell_matrices_apart():
    random, tree = np.random.default_rng(1), Related.from_tree(ladder_tree(30), "tip")
    data = pd.DataFrame({"tip": np.arange(90) % 30, "id": 1 + np.arange(90) // 3})
    data["y"] = random.poisson(np.exp(1 + data["tip"] / 20))
    results = gcmr.gcmr("y ~ 1", data, marginal="negbin", correlation=tree).fit()
    low, high = results.profile("corr.related").conf_int()
    assert 0 < low < results.params["corr.related"] < high < 1
    both = tree + Related(KINSHIP, "id", name="additive")
    names = gcmr.gcmr("y ~ 1", data, marginal="poisson", correlation=both).param_names
    assert names == ["Intercept", "corr.related", "corr.additive"]


def test_a_semidefinite_matrix_gets_noise_and_a_constant_diagonal_is_scaled():
    twins = pd.DataFrame(np.kron(np.eye(23), np.full((2, 2), 5.0)), range(9, 55), range(9, 55))
    data = RECORDS[RECORDS["t"] == 0].assign(pair=lambda d: (d["id"] - 9) // 2)
    results = held(Related(twins, "id"), [0, 0, 1, 0.5], data)
    assert results.llf == pytest.approx(held(Shared("pair"), [0, 0, 1, 0.5], data).llf)


def test_pedigrees_as_they_are_kept():
    named = PEDIGREE.map(lambda id: f"A{id}" if id else None)
    rows = pd.DataFrame({"id": ["A60", "A59", "A1", "A30"]})
    expected = KINSHIP.loc[[60, 59, 1, 30], [60, 59, 1, 30]].to_numpy()
    expected = expected / np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    shuffled = named.set_axis(["Animal", "Father", "Mother"], axis=1).iloc[::-1, ::-1]
    for table in (
        named,
        named[1:],
        named.fillna("0"),
        shuffled,
        pd.concat([named, named.fillna("")]),
    ):
        assert_allclose(Related.from_pedigree(table, "id").matrix([], rows), expected)


def _with(row, **values):
    table = PEDIGREE.copy()
    for name, value in values.items():
        table.loc[row, name] = value
    return table


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Related([[1, 0.5], [0.4, 1]], "id"), r"not symmetric in entries \(0, 1\)"),
        (lambda: Related([[1, 2], [2, 1]], "id"), "not positive semidefinite.*-1"),
        (lambda: Related([[0, 2], [2, 0]], "id"), "not distances"),
        (lambda: Related([[1, np.nan], [np.nan, 1]], "id"), "missing or infinite"),
        (lambda: Related(KINSHIP.rename({2: 1}), "id"), "repeats the ids 1"),
        (lambda: Related.from_pedigree(_with(0, sire=1), "id"), "1 would be their own ancestors"),
        (
            lambda: Related.from_pedigree(_with([0, 1], sire=[0, 1], dam=[2, 0]), "id"),
            "1, 2 would be their own",
        ),
        (lambda: Related.from_pedigree(_with(40, id=50), "id"), "50 with two sets of parents"),
        (lambda: Related.from_pedigree(_with(3, id=0), "id"), "no id in row 3"),
        (lambda: held(Related(KINSHIP.iloc[:50, :50], "id"), []), "lacks: 51, 52.* in rows 84, 85"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_remove_data_removes_the_ids():
    results = held(Related.from_pedigree(PEDIGREE, "id"), [0, 1, 1, 0.5])
    results.remove_data()
    assert results.predict({"x": [2.0]})[0] == 2
    with pytest.raises(ValueError, match="remove_data"):
        results.predict({"x": [2.0], "id": 4}, "var")
