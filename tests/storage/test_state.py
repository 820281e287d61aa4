"""Calls leave files and the process as they found them, and draws are fresh unless seeded."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import gaussian, subjects
from numpy.testing import assert_allclose

import gcmr

DATA = subjects()


def test_a_failed_save_leaves_the_file_and_the_fit(tmp_path, monkeypatch):
    class Local(gcmr.marginals.Gaussian):
        pass

    path, results = tmp_path / "fit.pickle", gaussian("y ~ x", DATA).fit()
    results.save(path)
    before, unsaved = path.read_bytes(), gcmr.gcmr("y ~ t", DATA, marginal=Local()).fit()
    with pytest.raises(Exception, match="local"):
        unsaved.save(path, remove_data=True)
    assert len(unsaved.resid) == len(DATA)

    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.replace", full_disk)
    with pytest.raises(OSError, match=r"No space.*fit\.pickle"):
        gaussian("y ~ t", DATA).fit().save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["fit.pickle"])


@pytest.mark.skipif(os.name == "nt", reason="needs links and modes")
def test_saving_again_keeps_a_files_mode_and_its_links(tmp_path):
    path, link = tmp_path / "fit.pickle", tmp_path / "latest.pickle"
    path.touch(0o600)
    link.symlink_to(path)
    gaussian("y ~ x", DATA).fit().save(str(link))
    assert (link.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o600)
    assert "x" in sm.load(path).params


def test_draws_are_fresh_unless_seeded_but_a_fit_repeats():
    results = gaussian("y ~ x + (1 | id)", DATA).fit()
    new = results.predict_conditional({"x": [0], "id": [99]})
    for draw in (
        results.simulate,
        lambda **rng: results.model.simulate(results.params, **rng),
        lambda **rng: new.sample(3, **rng),
        lambda **rng: results.bootstrap(2, **rng).params,
    ):
        assert not np.isin(draw(), draw()).any()
        pd.testing.assert_frame_equal(draw(rng=1), draw(rng=1))
    serial = {"marginal": "binomial", "correlation": gcmr.correlations.ARMA(1, 0), "groups": "id"}
    assert len({gcmr.gcmr("I(y > 0) ~ x", DATA, **serial).fit().llf for _ in range(2)}) == 1


def test_models_made_in_threads_leave_the_warning_filters_alone():
    gaussian("y ~ C(t)", DATA)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda _: gaussian("y ~ C(t)", DATA), range(150)))
    assert warnings.filters == before


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning", "ignore:os.fork")
def test_refits_run_on_the_multiprocessing_backend():
    results = gaussian("y ~ x + (1 | id)", DATA).fit()
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        found = results.bootstrap(3, rng=0).params
    assert_allclose(found, results.bootstrap(3, rng=0).params)
