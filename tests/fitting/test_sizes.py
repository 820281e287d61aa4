"""Both sides of each threshold of size, on the same rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import gaussian
from numpy.testing import assert_allclose
from zoo import example, sires_model

import gcmr
from gcmr._planning import sizes
from gcmr.correlations import ARMA, Exchangeable, Matern
from gcmr.exceptions import AccuracyWarning, NotApplicableError


@pytest.fixture
def both_sides(monkeypatch):
    """What a function gives below some thresholds, and above them."""

    def run(function, *names, low=1):
        found = []
        for value in 10**9, low:
            for name in names:
                monkeypatch.setattr(sizes, name, value)
            found.append(function())
        return found

    return run


def assert_same_fit(below, above):
    """To a fifth of the accuracy that the default method is held to."""
    assert (abs(above.params - below.params) < 0.01 * below.bse).all()
    assert_allclose(above.bse, below.bse, rtol=0.005)
    assert abs(above.llf - below.llf) < 1e-4 + 4 * np.hypot(below.llf_mcse, above.llf_mcse)


def crossed(n=400):
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.integers(0, [15, 12, 10], (n, 3)), columns=["a", "b", "c"])
    data["twin"] = random.permutation(n) // 2
    effects = sum(0.5 * random.standard_normal(n)[data[name]] for name in data)
    return data.assign(y=effects + 0.7 * random.standard_normal(n))


def test_every_threshold_is_here():
    source = Path(__file__).read_text()
    assert [name for name in vars(sizes) if name.isupper() and f'"{name}"' not in source] == []


@pytest.mark.parametrize(
    ("name", "dependence", "shape"),
    [
        ("FEW_DRAWS_FROM", "ar1", (150, 6)),
        ("LOOSE_FROM", "ar1", (150, 6)),
        ("ROWS_FOR_STARTS", "arma21", (1, 900)),
    ],
)
def test_the_search(name, dependence, shape, both_sides):
    fits = both_sides(lambda: example("poisson", dependence, *shape)[1].fit(), name, low=200)
    assert_same_fit(*fits)


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
def test_restarts(both_sides):
    data = example("gaussian", "arma21", 1, 200)[0]
    model = gaussian("y ~ x", data.assign(y=data["y"].diff()), correlation=ARMA(2, 2))
    below, above = both_sides(model.fit, "MOST_RESTARTED")
    assert above.llf == pytest.approx(below.llf, abs=1e-3)


@pytest.mark.parametrize("formula", ["y", "I(y > 0)"])
def test_the_sparse_form(formula, both_sides):
    marginal = "gaussian" if formula == "y" else "binomial"

    def fit():
        return gcmr.gcmr(f"{formula} ~ (1 | a) + (1 | b)", crossed(240), marginal=marginal).fit()

    assert_same_fit(*both_sides(fit, "SPARSE_FROM", "DENSE_BELOW", low=20))


@pytest.mark.parametrize("terms", ["(1 | school)", "(x | school) + (1 | town)"])
@pytest.mark.parametrize("reml", [False, True])
def test_a_sparse_corner(terms, reml, both_sides):
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.sort(random.integers(0, 240, 1500))})
    data = data.assign(school=data["id"] // 4, town=data["id"] // 12, x=random.normal(size=1500))
    effects = [
        random.standard_normal(240)[data[name]] for name in ("id", "school", "town", "school")
    ]
    data["y"] = sum(effects[:3]) + effects[3] * data["x"] + random.standard_normal(1500)

    def fit():
        model = gaussian(f"y ~ x + (1 | id) + {terms}", data)
        corner = model._specification.objective().linear_model.products.corner
        return type(corner).__name__, model.fit(reml=reml)

    kinds, (dense, sparse) = zip(*both_sides(fit, "SPARSE_CORNER_FROM"), strict=True)
    assert kinds == ("DenseCorner", "SparseCorner")
    assert sparse.llf == pytest.approx(dense.llf, abs=1e-8)
    assert_allclose(sparse.params, dense.params, rtol=1e-6)
    assert_allclose(sparse.bse, dense.bse, rtol=1e-5)


def test_nesting(both_sides):
    def pvalues():
        larger, inside, outside = (
            gaussian(f"y ~ (1 | a) + {terms}", crossed()).fit()
            for terms in ("(1 | b) + (1 | c)", "(1 | b)", "(1 | twin)")
        )
        with pytest.warns(UserWarning, match="not nested"):
            assert np.isnan(larger.compare_lr_test(outside)[1])
        with pytest.warns(Warning, match="on the boundary"):
            return gcmr.compare(inside, larger)["lr_statistic"].iloc[1]

    assert_allclose(*both_sides(pvalues, "DENSE_BELOW"), atol=1e-4)


def test_a_sandwich_that_needs_a_dense_matrix_is_refused_before_the_fit(monkeypatch):
    monkeypatch.setattr(sizes, "DENSE_BELOW", 1)
    monkeypatch.setattr("gcmr._fitting.run.estimate", None)
    with pytest.raises(NotApplicableError, match="leave out the terms that link the clusters"):
        gaussian("y ~ (1 | a) + (1 | b)", crossed()).fit(
            cov_type="cluster", cov_kwds={"groups": "a"}
        )


def strong_binary_panel():
    random = np.random.default_rng(1)
    ids, x = np.arange(960) // 8, random.standard_normal(960)
    z = 0.8**0.5 * random.standard_normal(120)[ids] + 0.2**0.5 * random.standard_normal(960)
    data = {"y": z + 0.4 * x > 0, "x": x, "id": ids}
    return gcmr.gcmr("y ~ x", data, marginal="binomial", correlation=Exchangeable(), groups="id")


@pytest.mark.parametrize("margin", ["gamma", "poisson", "binary", None])
def test_sandwiches_take_no_shortcut(margin):
    model = example(margin, "ar1", 1, 400)[1] if margin else strong_binary_panel()
    results = model.fit(cov_type="HC0")
    params, steps = results.params.to_numpy(), 1e-4 * np.diag(results.bse)
    changes = [model.loglikeobs(params + step) - model.loglikeobs(params - step) for step in steps]
    influences = (changes / (2 * steps.sum(axis=0)[:, None])).T @ results.normalized_cov_params
    assert_allclose(results.bse, np.linalg.norm(influences, axis=0), rtol=1e-3)


def test_godambes_sandwich_says_how_it_was_found(both_sides):
    model = example("gaussian", "ar1", 300, 4, likelihood="pairwise")[1]
    simulated, by_groups = both_sides(model.fit, "GROUPS_FOR_GODAMBE")
    assert (simulated.cov_type, by_groups.cov_type) == ("Godambe (simulated)", "Godambe (groups)")
    assert_allclose(simulated.bse, by_groups.bse, rtol=0.2)  # 3 errors of 300 draws on each side


def test_weights_too_large_to_write_out(both_sides, monkeypatch):
    monkeypatch.setattr(sizes, "PROPORTIONAL_ROWS", 100_000)
    data = crossed().assign(w=lambda d: 30 * (1 + d["b"]))

    def fit():
        return gaussian("y ~ center(a)", data, freq_weights="w").fit()

    below, above = both_sides(fit, "MOST_REPEATED")
    assert_allclose(above.params, below.params, atol=1e-3)
    assert "misplaced" in str(above.summary())


def test_neighbours_beside_a_term_that_links_distant_rows_say_how_far_off_they_are():
    random = np.random.default_rng(1)
    data = pd.DataFrame(random.random((300, 2)), columns=["u", "v"])
    matrix = 0.3 * np.exp(-np.linalg.norm(data.to_numpy()[:, None] - data.to_numpy(), axis=2) / 0.2)
    data["observer"] = random.permutation(300) % 30
    data["y"] = np.linalg.cholesky(matrix + 0.2 * np.eye(300)) @ random.standard_normal(300)
    data["y"] += 0.7 * random.standard_normal(30)[data["observer"]]
    field = Matern(["u", "v"], neighbors=10)
    with pytest.warns(AccuracyWarning, match="Three times the neighbors would move"):
        gaussian("y ~ (1 | observer)", data, correlation=field).fit()


def test_a_thinned_factor(both_sides):
    def fit():
        return sires_model().fit()

    assert_same_fit(*both_sides(fit, "THINNED_FROM"))


@pytest.mark.parametrize("n_groups", [8000, 200_000])
def test_the_sample_for_starts_does_not_grow_with_the_rows(n_groups):
    data = pd.DataFrame({"id": np.arange(5 * n_groups) // 5, "y": np.arange(5 * n_groups) % 3})
    model = gcmr.gcmr("y ~ 1", data, marginal="poisson", correlation=ARMA(1, 0), groups="id")
    pieces = model._specification.objective().plan.some_pieces(sizes.ROWS_FOR_STARTS)
    assert 0 < sum(len(piece.rows) for piece in pieces) < 2 * sizes.ROWS_FOR_STARTS
