"""Invariances over random models, and safety in threads and forks."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info
from zoo import DEPENDENCES, MARGINS, example, model_of

models = st.tuples(
    st.sampled_from(list(MARGINS)), st.sampled_from(list(DEPENDENCES)), st.integers(0, 1000)
)


def drawn(choice, **keywords):
    data, model, truth = example(*choice[:2], 12, 6, choice[2], **keywords)
    return (
        data,
        model,
        truth,
        lambda table: model_of(MARGINS[choice[0]], DEPENDENCES[choice[1]], table),
    )


@given(models, st.integers(0, 1000))
def test_row_order_and_labels(choice, seed):
    data, model, truth, remake = drawn(choice)
    labels = np.random.default_rng(seed).permutation(12)
    other = data.sample(frac=1, random_state=seed).assign(
        id=lambda d: [f"#{labels[code]}" for code in d["id"]]
    )
    assert_allclose(remake(other).score(truth), model.score(truth), atol=1e-8)


@given(models, st.integers(-6, 6))
def test_units(choice, power):
    data, model, truth, remake = drawn(choice)
    scale, names = 10.0**power, np.array(model.param_names)
    other = data.assign(**{name: scale * data[name] for name in ("x", "east", "north", "when")})
    params = truth * np.select([names == "x", names == "corr.range"], [1 / scale, scale], 1)
    assert remake(other).loglike(params) == pytest.approx(model.loglike(truth), abs=1e-8)


@given(models, st.integers(2, 5))
def test_thread_count(choice, n_threads):
    (_, one, truth, _), (_, many, _, _) = (
        drawn(choice, n_threads=count, n_draws=2**13) for count in (1, n_threads)
    )
    assert_array_equal(one.score(truth), many.score(truth))


def fit_values(dependence):
    results = example("poisson", dependence, 10, 30, n_threads=2, n_draws=2048)[1].fit()
    return np.r_[results.params, results.bse, results.llf]


KINDS = ["ar1", "exponential", "car", "exchangeable"]


def test_fits_in_several_threads_agree_and_leave_global_state_alone():
    before = [pool["num_threads"] for pool in threadpool_info()], np.random.get_state()[1].copy()  # noqa: NPY002
    expected = list(map(fit_values, KINDS))
    shared = example("poisson", "car", 10, 30)[1]
    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(fit_values, KINDS)), expected)
        assert_array_equal(list(pool.map(lambda _: shared.fit().llf, range(4))), shared.fit().llf)
    assert [pool["num_threads"] for pool in threadpool_info()] == before[0]
    assert_array_equal(np.random.get_state()[1], before[1])  # noqa: NPY002


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
def test_fits_after_a_fork_agree():
    expected = list(map(fit_values, KINDS[:2]))
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_array_equal(pool.map_async(fit_values, KINDS[:2]).get(120), expected)
