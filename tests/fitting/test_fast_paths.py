"""Each shortcut of a wide or a large fit, against the slow way."""

import _thread
import threading

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special
from truths import ar1_filter
from zoo import example

import gcmr
from gcmr import correlations as cr
from gcmr._planning import sizes
from gcmr._structures.layout import lexical_order
from gcmr._support import designs, jobs, resources


def wide(margin, dependence, n_groups, size, width=6):
    data = example(margin, dependence, n_groups, size)[0].sample(frac=0.9, random_state=0)
    noise = np.random.default_rng(0).standard_normal((len(data), width))
    terms = " + ".join(f"w{at}" for at in range(width))
    return data.assign(**{f"w{at}": noise[:, at] for at in range(width)}), f"x + {terms}"


@pytest.mark.parametrize(
    "keywords",
    [
        {"correlation": cr.ARMA(1, 0), "likelihood": "ep"},
        {"correlation": cr.Exchangeable(), "copula": "t"},
        {},
    ],
)
def test_probing_gives_the_hessian_of_differences(keywords):
    data, terms = wide("zinb", "ar1", 150, 3)
    model = gcmr.gcmr(
        f"y ~ {terms} | w0 + w1 + w2",
        data,
        marginal="zinb",
        zero="x + w0 + w1",
        groups="id",
        time="t",
        **keywords,
    )
    results = model.fit(
        fixed={"w1": 0, "disp.w0": 0} | ({"copula.df": 8} if "copula" in keywords else {}),
        cov_type="nonrobust",
    )
    free = results.bse.notna().to_numpy()
    slow = np.linalg.inv(-model.hessian(results.params)[free][:, free])
    scale = np.outer(*[np.sqrt(slow.diagonal())] * 2)
    assert_allclose(results.cov_params().to_numpy()[free][:, free] / scale, slow / scale, atol=1e-3)


def test_probing_across_responses():
    data, terms = wide("gamma", "ar1", 60, 2)
    model = gcmr.joint(
        [f"y ~ {terms}", f"when ~ {terms}"], data, ["lognormal", "gaussian"], cr.ARMA(1, 0), "id"
    )
    results = model.fit(cov_type="nonrobust")
    assert_allclose(
        results.cov_params(), np.linalg.inv(-model.hessian(results.params)), rtol=1e-3, atol=1e-7
    )


def test_cluster_scores_from_the_reverse_pass_are_the_groups_own():
    data, model, _ = example("negbin", "ar1", 12, 4, likelihood="ep")
    results = model.fit(cov_type="robust")
    own = pd.DataFrame(model.score_obs(results.params)).groupby(data["id"]).sum().to_numpy()
    bread = results.normalized_cov_params.to_numpy()
    assert_allclose(results.cov_params(), bread @ own.T @ own @ bread, rtol=1e-4)


def binary_series(n, phi, **keywords):
    z = signal.lfilter(
        [np.sqrt(1 - phi**2)], [1, -phi], np.random.default_rng(0).standard_normal(n)
    )
    return z > 0, gcmr.gcmr(
        "y ~ 1", {"y": z > 0}, marginal="binomial", correlation=cr.ARMA(1, 0), **keywords
    )


def test_a_large_fit_has_the_samplers_own_errors_whatever_the_threads(monkeypatch):
    monkeypatch.setattr(sizes, "ROWS_FOR_STARTS", 2000)
    one, two = (binary_series(9000, 0.6, n_threads=count)[1].fit() for count in (1, 2))
    assert one.params.equals(two.params)
    assert one.converged
    assert_allclose(one.bse, np.sqrt(np.linalg.inv(-one.hessv).diagonal()), rtol=0.01)


@pytest.mark.filterwarnings("ignore:The Monte Carlo error")
def test_llf_mcse_counts_what_the_windows_leave_out():
    y, model = binary_series(900, 0.9995, n_draws=2048)
    results = model.fit(fixed={"Intercept": 0, "ar.L1": 0.9995})
    exact = ar1_filter(np.where(y, 0, -np.inf), np.where(y, np.inf, 0), 0.9995, n_nodes=500)[
        0
    ].sum()
    assert abs(results.llf - exact) < 3 * results.llf_mcse


def test_the_triangle_of_a_design_is_qrs_however_it_is_conditioned():
    design = np.random.default_rng(0).standard_normal((200, 12))
    for own in design, np.column_stack([design, design[:, 0] + 1e-9 * special.expit(design[:, 1])]):
        assert_allclose(
            abs(designs.triangle(own)), abs(np.linalg.qr(own, mode="r")), rtol=1e-5, atol=1e-12
        )


def test_a_long_fit_shows_its_progress_and_says_early_what_is_cheaper(monkeypatch, capsys):
    monkeypatch.setattr(jobs, "_LONG_FIT_SECONDS", {True: 0, False: 0})
    model = example("poisson", "ar1")[1]
    model.fit(progress=False)
    assert not capsys.readouterr().err
    model.fit()
    assert "Fitting" in capsys.readouterr().err
    sites = pd.DataFrame(np.random.default_rng(0).random((2500, 2)), columns=["east", "north"])
    field = gcmr.gcmr(
        "y ~ 1",
        sites.assign(y=sites.index % 3),
        marginal="poisson",
        correlation=cr.Matern(["east", "north"]),
    )
    with pytest.raises(
        UserWarning, match=r"take minutes.*neighbors=30"
    ):  # warnings are errors here
        field.fit()


@pytest.mark.usefixtures("_interruptible")
def test_ctrl_c_does_not_wait_for_a_librarys_long_call():
    release = threading.Event()

    def long_call():
        _thread.interrupt_main()
        release.wait()

    with pytest.raises(KeyboardInterrupt):
        resources.interruptibly(long_call)
    release.set()


@pytest.mark.parametrize("spans", [(3, 50, 7), (10**9, 10**9), (10**9,) * 3, (4000,) * 6])
@pytest.mark.parametrize("least", [-1, 0])
def test_packed_keys_sort_as_numpys(spans, least):
    random = np.random.default_rng(0)
    keys = [random.integers(least * span, span, 5000) for span in spans] + [np.zeros(5000)]
    keys[0] = keys[0] / 3
    assert np.array_equal(lexical_order(keys), np.lexsort(keys))
