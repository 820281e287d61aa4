"""The compiled sampler against its slow twin, on every instruction set."""

import _thread
import signal
import threading

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from truths import central_gradient, exchangeable_log_probability, textbook_ghk
from zoo import example

from gcmr import _ghk
from gcmr._gaussian.blocks import Blocks
from gcmr._gaussian.chain import Chain
from gcmr._gaussian.ep import fit_sites, independent_sites, point_sites
from gcmr._gaussian.ghk import Sampler, Stream
from gcmr._gaussian.intervals import one_factor
from gcmr._kernels import _ep

N, PHI = 9, 0.7
MATRIX = linalg.toeplitz(PHI ** np.arange(N))
BOUNDS = np.array(
    [
        [-np.inf, 0.3, -1.0, 1.2, -np.inf, -0.2, 0.5, -2.0, 0.0],
        [0.1, np.inf, -0.4, 1.3, np.inf, 2.5, np.inf, -1.99, 0.7],
    ]
)
FAR = BOUNDS + np.array([0, 0, -25, 0, 0, 0, 30, 0, 0])


@pytest.fixture(params=_ghk.instruction_sets())
def instruction_set(request):
    _ghk.use_instruction_set(request.param)
    yield
    _ghk.use_instruction_set(_ghk.instruction_sets()[0])


def make_form(kind):
    if kind == "blocks":
        return Blocks(MATRIX[None], np.zeros(1, np.int64))
    return Chain(
        np.full((1, 1, 1), PHI), np.r_[-1, np.zeros(N - 1, np.int64)], np.ones(1), np.array([0, N])
    )


def make_sampler(kind, bounds, guided):
    form = make_form(kind)
    posterior = (
        fit_sites(form, bounds, independent_sites(bounds), 1e-11)
        if guided
        else form.absorb(point_sites(bounds))
    )
    return Sampler(form, posterior, bounds)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("kind", ["blocks", "chain"])
@pytest.mark.parametrize("guided", [False, True])
@pytest.mark.parametrize("bounds", [BOUNDS, FAR], ids=["near", "far"])
class TestSampler:
    def test_each_weight_is_the_twins(self, kind, guided, bounds):
        sampler = make_sampler(kind, bounds, guided)
        draws = Stream(128, 7, lattice=guided).draws(sampler.steps, sampler.form.edges)
        p, s = sampler.posterior.sites
        expected = textbook_ghk(MATRIX, *bounds, draws.uniforms(), p / (1 - p), s / (1 - p))
        assert_allclose(
            sampler.proposal.forward(draws, 1)[0] + sampler.constant.sum(), expected, rtol=1e-9
        )

    def test_reverse_pass(self, kind, guided, bounds):
        def run(shift, gradient=False):
            sampler = make_sampler(kind, bounds + shift.reshape(2, N), guided)
            return sampler.log_probability(Stream(64, 7), gradient, 1e-11 if guided else None)

        numerical = central_gradient(lambda shift: run(shift).terms.sum(), np.zeros(2 * N), 3e-5)
        assert_allclose(
            run(np.zeros(2 * N), True).bounds_bar.ravel(), numerical, rtol=1e-6, atol=2e-6
        )


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("rho", [0.0, 1e-9, 0.3, 0.97])
def test_one_factor_is_quadrature(rho):
    bounds = np.array([[-np.inf, 0.1, -0.5, 0.0], [0.4, np.inf, 0.3, np.inf]])
    terms, _, rho_bar = one_factor(np.array([0, 4]), bounds, np.array([rho]))
    assert terms.sum() == pytest.approx(exchangeable_log_probability(*bounds, rho), abs=1e-10)
    values = [exchangeable_log_probability(*bounds, rho + step) for step in (0, 1e-5, 2e-5)]
    assert rho_bar[0] == pytest.approx(np.dot([-1.5, 2, -0.5], values) / 1e-5, rel=1e-4)


@pytest.mark.parametrize(
    ("a", "b"),
    [(-1, 2), (0.3, 0.3001), (8, np.inf), (-np.inf, -19.9), (20.1, 20.2), (-300, -299), (-40, 41)],
)
def test_truncated_moments_are_mpmaths(a, b):
    with mpmath.workdps(60):
        lo, hi = mpmath.mpf(a), mpmath.mpf(b)
        mass = mpmath.ncdf(-lo) - mpmath.ncdf(-hi) if a > 0 else mpmath.ncdf(hi) - mpmath.ncdf(lo)
        at_a, at_b = mpmath.npdf(lo) / mass, mpmath.npdf(hi) / mass
        var = 1 + (lo * at_a if at_a else 0) - (hi * at_b if at_b else 0) - (at_a - at_b) ** 2
        expected = np.array([mpmath.log(mass), at_a, at_b, at_a - at_b, var], float)
    assert_allclose(
        _ep.truncated(np.array([a], float), np.array([b], float))[:, 0],
        expected,
        rtol=1e-10,
        atol=1e-10,
    )


@pytest.mark.parametrize("lattice", [False, True])
def test_uniforms_are_uniform_and_unrelated_between_rows(lattice):
    u = Stream(1024, 3, lattice).draws(np.zeros((2000, 6)), np.array([0, 2000])).uniforms()
    assert 0 < u.min() < u.max() < 1
    assert stats.kstest(u[:, 17], "uniform").pvalue > 1e-3
    assert stats.kstest(u[5], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(u[:-1, 17], u[1:, 17])[0, 1]) < 0.07


@pytest.mark.parametrize(
    ("dependence", "n_groups", "size"),
    [("ar1", 1, 1500), ("ar1", 2500, 4), ("exponential", 1, 150)],
)
def test_threads_do_not_change_a_bit(dependence, n_groups, size):
    found = []
    for n_threads in 1, 3:
        _, model, truth = example(
            "binary",
            dependence,
            n_groups,
            size,
            n_threads=n_threads,
            n_draws=4096 if n_groups == 1 else 64,
        )
        found.append([model.loglike(truth), *model.score(truth)])
    assert_array_equal(*found)


@pytest.fixture
def _interruptible():
    """A shell starts its background jobs with SIGINT ignored, and Python inherits that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("_interruptible")
@pytest.mark.parametrize("n_threads", [1, 2])
def test_an_interrupt_stops_a_long_evaluation(n_threads, monkeypatch):
    _, model, truth = example("poisson", "ar1", 1, 1500, n_draws=2**16, n_threads=n_threads)
    finished = []
    monkeypatch.setattr("gcmr._gaussian.ghk._by_windows", lambda *_: finished.append(True))
    timer = threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.loglike(truth)
    timer.join()
    assert not finished
