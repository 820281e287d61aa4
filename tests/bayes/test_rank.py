"""The rank-likelihood copula."""

import pickle

import numpy as np
import pandas as pd
import pytest
from cases import DATA
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gcmr
from gcmr.exceptions import ConvergenceWarning


@pytest.fixture(scope="module")
def survey():
    return gcmr.RankCopula(gcmr.datasets.load("gss1994")).fit(progress=False)


@pytest.fixture(scope="module")
def mixed():
    random = np.random.default_rng(0)
    z = random.multivariate_normal(np.zeros(5), 0.4 * np.eye(5) + 0.6, 500)
    data = pd.DataFrame(
        {
            "size": np.exp(z[:, 0]),
            "count": pd.array(np.floor(2 * z[:, 1]), "Int64"),
            "grade": pd.cut(z[:, 2], [-9, -0.5, 0.5, 9], labels=["low", "mid", "high"]),
            "flag": pd.array(z[:, 3] > 0.3, "boolean"),
            "word": np.where(z[:, 4] > 0, "yes", "no"),
        },
        index=random.permutation(500) // 2,
    )
    return data, data.mask(random.random(data.shape) < 0.15)


def test_survey_posterior_is_sbgcops(survey):
    """data/gss1994_posterior.csv is the output of sbgcop 0.980: 5000 scans less 1000."""
    known = pd.read_csv(DATA / "gss1994_posterior.csv")
    first, second = (survey.corr.index.get_indexer(known[side]) for side in "ab")
    assert survey.corr_draws.shape == (4, 2000, 7, 7)
    assert_allclose(survey.corr.to_numpy()[first, second], known["mean"], atol=0.01)
    assert_allclose(survey.corr_draws.std(axis=(0, 1))[first, second], known["sd"], atol=0.003)


def test_a_tiny_posterior_is_that_of_rejection_sampling():
    """The slow twin: draw from the prior, and keep the draws whose ranks match."""
    random = np.random.default_rng(0)
    x = np.array([0, 0, 1, 2, 2])
    y = np.array([0, 1, 1, np.nan, 2])
    cov = stats.invwishart(4, 4 * np.eye(2)).rvs(400_000, random)
    rho = cov[:, 0, 1] / np.sqrt(cov[:, 0, 0] * cov[:, 1, 1])
    a = random.standard_normal((5, len(rho)))
    b = rho * a + np.sqrt(1 - rho**2) * random.standard_normal(a.shape)
    # Sorting by the first column satisfies its ranks without wasting draws.
    b = np.take_along_axis(b, a.argsort(axis=0), axis=0)
    b = np.where(random.random(len(rho)) < 0.5, b, b[[1, 0, 2, 3, 4]])
    b = np.where(random.random(len(rho)) < 0.5, b, b[[0, 1, 2, 4, 3]])
    kept = rho[(b[0] < b[[1, 2]].min(axis=0)) & (b[[1, 2]].max(axis=0) < b[4])]
    draws = gcmr.RankCopula({"x": x, "y": y}).fit(20_000, progress=False).corr_draws[:, :, 0, 1]
    assert_allclose(
        np.quantile(draws, [0.1, 0.5, 0.9]), np.quantile(kept, [0.1, 0.5, 0.9]), atol=0.015
    )


def test_summaries(survey):
    draws = survey.corr_draws.reshape(-1, 7, 7)
    coefs = np.linalg.solve(draws[:, 1:, 1:], draws[:, 1:, :1])[:, :, 0]
    assert_allclose(survey.regression_coefs.loc["income"], [0, *coefs.mean(axis=0)], atol=1e-12)
    assert_allclose(
        survey.conf_int(0.1, "regression").loc["income"], np.quantile(coefs, [0.05, 0.95], axis=0).T
    )
    assert_allclose(
        survey.conf_int().loc["income", "degree"], np.quantile(draws[:, 0, 1], [0.025, 0.975])
    )
    assert "income, degree" in str(survey.summary())
    assert len(survey.plot().axes) == 4


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_diagnostics_are_arvizs(survey):
    arviz = pytest.importorskip("arviz")
    data, upper = survey.to_arviz(), np.triu_indices(7, 1)
    assert_allclose(survey.ess.to_numpy()[upper], arviz.ess(data, method="mean")["corr"], rtol=0.03)
    assert_allclose(
        survey.rhat.to_numpy()[upper], arviz.rhat(data, method="split")["corr"], rtol=1e-6
    )


def test_imputation_keeps_dtypes_and_uses_the_other_columns(mixed):
    whole, data = mixed
    results = gcmr.RankCopula(data).fit(600, progress=False)
    assert_allclose(results.corr, 0.4 * np.eye(5) + 0.6, atol=0.13)
    tables, gone = pickle.loads(pickle.dumps(results)).impute(30), data["count"].isna().to_numpy()
    for table in results.impute(), *tables[:2]:
        assert not table.isna().any().any()
        pd.testing.assert_frame_equal(table.mask(data.isna().to_numpy()), data)
    guesses = np.mean([table["count"].to_numpy(float)[gone] for table in tables], axis=0)
    assert np.corrcoef(guesses, whole["count"].to_numpy(float)[gone])[0, 1] > 0.5


def test_only_ranks_matter_and_threads_do_not(mixed):
    data = mixed[1]
    first = gcmr.RankCopula(data).fit(1000, 100, 3, rng=5, n_threads=1, progress=False)
    second = gcmr.RankCopula(data.assign(size=np.log(data["size"]))).fit(
        1000, 100, 3, rng=5, n_threads=2, progress=False
    )
    assert first.corr_draws.shape[1] == 300
    assert_array_equal(first.corr_draws, second.corr_draws)


def test_short_chains_warn(mixed):
    with pytest.warns(ConvergenceWarning, match="R-hat"):
        gcmr.RankCopula(mixed[1]).fit(20, progress=False)


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["a", "b", "c", "a"], "'odd' has 3 levels with no order"),
        ([1, 1, None, 1], "'odd' is constant"),
        ([1, 2, np.inf, 0], "'odd' is not finite in row 2"),
    ],
)
def test_columns_without_ranks_are_named(column, message):
    with pytest.raises(ValueError, match=message):
        gcmr.RankCopula({"x": [1, 2, 3, 4], "odd": column})
