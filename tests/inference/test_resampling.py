"""The parametric bootstrap and the Hausman-type test, on every joblib backend."""

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from zoo import MARGINS, example

import gcmr
from gcmr._prediction.simulation import replicate
from gcmr.correlations import Exchangeable
from gcmr.exceptions import ConvergenceWarning, DomainError, DriftWarning, NotApplicableError


@pytest.fixture(scope="module")
def series():
    data, model, _ = example("poisson", "ar1", 1, 150)
    return data, model.fit()


def test_bootstrap_keeps_the_dependence(series):
    results = series[1]
    mean, std, params = found = results.bootstrap(100, rng=0, progress=False)
    assert (found.n_failed, params.shape) == (0, (100, 3))
    assert_allclose((mean - results.params) / results.bse, 0, atol=0.4)
    assert_allclose(std, results.bse, rtol=0.25)
    assert_allclose(found.conf_int(0.2)[0], params.quantile(0.1))


def long_jobs(data, results, **keywords):
    keywords["progress"] = False
    return (
        results.bootstrap(6, rng=3, **keywords).params,
        results.hausman_test(nrep=6, rng=3, **keywords).frame,
        gcmr.select_arma_order("y ~ x", data, 1, 1, marginal="poisson", **keywords).table,
    )


@pytest.fixture(scope="module")
def serial_jobs(series):
    return long_jobs(*series)


def test_workers_change_nothing(series, serial_jobs):
    for one, many in zip(serial_jobs, long_jobs(*series, n_jobs=2), strict=True):
        pd.testing.assert_frame_equal(one, many, check_exact=True)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_dask_changes_nothing(series, serial_jobs):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        remote = long_jobs(*series)
        assert all(client.run(lambda: "gcmr" in __import__("sys").modules).values())
    for one, many in zip(serial_jobs, remote, strict=True):
        pd.testing.assert_frame_equal(one, many, check_exact=True)


def test_failed_refits_are_counted(series, monkeypatch):
    real, calls = gcmr._inference.bootstrap.estimate_model, iter(range(100))

    def sometimes(*arguments, **keywords):
        if next(calls) % 3 == 0:
            raise DomainError("No luck.")
        return real(*arguments, **keywords)

    monkeypatch.setattr("gcmr._inference.bootstrap.estimate_model", sometimes)
    with pytest.warns(ConvergenceWarning, match="2 of 6 refits failed.*No luck"):
        found = series[1].bootstrap(6, rng=0, progress=False)
    assert (list(found.failures), list(found.params.index)) == ([0, 3], [1, 2, 4, 5])


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(series, progress, capsys, monkeypatch):
    monkeypatch.setattr("gcmr._support.jobs._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    series[1].bootstrap(3, rng=0, progress=progress)
    assert ("3/3" in capsys.readouterr().err) == progress


def test_hausman_test_of_polio(fitted):
    test = fitted("polio").hausman_test(nrep=60, progress=False)
    assert test.df == 7
    assert test.pvalue > 0.5
    assert test.frame["z"].abs().max() < 1.8
    assert_allclose(
        test.frame["independence"], [0.21, -4.33, -0.14, -0.50, 0.17, -0.42, 0.57], atol=0.006
    )


def test_hausman_test_finds_a_wrong_model():
    data = example("gaussian", "exchangeable", 100, 5)[0]
    data["y"] += 3 * data.groupby("id")["x"].transform("mean")
    model = gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=Exchangeable(), groups="id")
    with pytest.warns(DriftWarning, match="'x' is"):
        results = model.fit()
    test = results.hausman_test("x", 40, progress=False)
    assert test.df == 1
    assert test.pvalue < 1e-6


def test_replicates_are_censored_like_the_data(fitted):
    fit, random = fitted("rats")._fit, np.random.default_rng(0)
    copies = [replicate(fit.objective, fit.params, random)[0] for _ in range(200)]
    assert np.mean([copy.censored for copy in copies]) == pytest.approx(110 / 150, abs=0.02)
    assert max(copy.values.max() for copy in copies) == 104
    data = example("gaussian", "ar1")[0]
    coarse = gcmr.gcmr(
        "interval(y - when, y + 1) ~ x", data, marginal=MARGINS["gaussian"].marginal
    ).fit()
    with pytest.raises(NotApplicableError, match="inspection times"):
        coarse.bootstrap(5, rng=0)
