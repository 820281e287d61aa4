"""The compiled sampler against its slow twin, on every instruction set."""

import _thread
import functools
import threading
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats
from truths import central_gradient, exchangeable_log_probability, factor_log_ratio, textbook_ghk
from zoo import example

from gcmr import _ghk
from gcmr._gaussian.blocks import Blocks
from gcmr._gaussian.chain import Chain
from gcmr._gaussian.ep import fit_sites, independent_sites, point_sites
from gcmr._gaussian.factor import Factors
from gcmr._gaussian.fixed_point import fixed_point
from gcmr._gaussian.ghk import Sampler, Stream
from gcmr._kernels import _ep
from gcmr.exceptions import DomainError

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


def factor_ratio(bounds, features, root, gradient=False):
    form = Factors(np.array([0, len(features)]), features)
    return form.integrate(bounds, features @ root, gradient)


def log_masses(bounds):
    return np.log(np.diff(stats.norm.cdf(bounds), axis=0)[:, bounds[0] < bounds[1]]).sum()


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("rho", [0.0, 1e-9, 0.3, 0.97, 0.9999])
def test_one_factor_is_quadrature(rho):
    bounds = np.array([[-np.inf, 0.1, -0.5, 0.0], [0.4, np.inf, 0.3, np.inf]])
    found = factor_ratio(bounds, np.ones((4, 1)), [[np.sqrt(rho / (1 - rho))]], True)
    step = 1e-5 * (1 - rho)
    values = [exchangeable_log_probability(*bounds, rho + k * step) for k in range(3)]
    assert found.log_ratios[0] + log_masses(bounds) == pytest.approx(values[0], abs=1e-10)
    by_rho = found.covariances_bar.item() / (1 - rho) ** 2
    assert by_rho == pytest.approx(
        np.dot([-1.5, 2, -0.5], values) / step, rel=1e-4, abs=1e-7 / (1 - rho)
    )


@functools.cache
def factor_problem(rank, scale, kind):
    """Bounds, loadings and their log ratio by a plain grid, for every instruction set."""
    random = np.random.default_rng(rank)
    loadings = scale * random.standard_normal((5, rank)) / rank
    bounds = np.array([[0.3] * 5, [np.inf] * 5])
    if kind != "alike":
        bounds[:, :3] = [[-np.inf, -0.2, 0.4], [0.5, 0.1, 0.4]]
    if kind == "outlier":
        bounds[0, 4] = 9 / np.sqrt(1 + loadings[4] @ loadings[4])
    return bounds, loadings, factor_log_ratio(loadings, *bounds, {1: 2001, 2: 301, 3: 81}[rank])


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("rank", "tolerance"), [(1, 1e-9), (2, 1e-6), (3, 1e-5)])
@pytest.mark.parametrize("scale", [0.01, 1, 3])
@pytest.mark.parametrize("kind", ["alike", "mixed", "outlier"])
def test_a_lattice_against_a_plain_grid(rank, tolerance, scale, kind):
    bounds, loadings, expected = factor_problem(rank, scale, kind)
    found = factor_ratio(bounds, loadings, np.eye(rank))
    assert found.log_ratios[0] == pytest.approx(expected, abs=tolerance)


def nested_log_ratio(loadings, inner_edges, bounds):
    """On a plain grid, with the inner effect along its last axis."""
    grid, step = np.linspace(-9, 9, 241, retstep=True)
    log_prior = stats.norm.logpdf(grid) + np.log(step)
    scales, is_point = np.sqrt(1 + np.sum(loadings**2, axis=1)), bounds[0] == bounds[1]
    total = log_prior - log_masses(bounds) - stats.norm.logpdf(bounds[0, is_point]).sum()
    for first, end in pairwise(inner_edges):
        logs = log_prior
        for row in range(first, end):
            lower, upper = bounds[:, row, None, None] * scales[row] - np.add.outer(
                loadings[row, 1] * grid, loadings[row, 0] * grid
            )
            with np.errstate(divide="ignore"):
                own = np.log(special.ndtr(-lower) - special.ndtr(-upper))
            logs = logs + (stats.norm.logpdf(lower) + np.log(scales[row]) if is_point[row] else own)
        total = total + special.logsumexp(logs, axis=1)
    return special.logsumexp(total)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(
    "scales", [(0, 1), (1, 0), (1e-4, 0.5), (0.7, 0.5), (2.5, 0.3), (0.3, 2.5)]
)
@pytest.mark.parametrize("kind", ["alike", "mixed", "points", "outlier"])
def test_nested_groups_against_a_plain_grid(scales, kind):
    inner_edges, bounds = np.array([0, 1, 4, 6, 10]), np.array([[0.3] * 10, [np.inf] * 10])
    loadings = np.linspace(0.8, 1.2, 10)[:, None] * scales
    if kind == "points":
        bounds[:] = np.linspace(-0.5, 1, 10)
    elif kind != "alike":
        bounds[:, 2:7] = [[-np.inf, -0.2, 0.4, 0.1, 0.6], [0.5, 0.1, 0.4, 0.1, 0.6]]
    if kind == "outlier":
        bounds[0, 9] = 6 / np.sqrt(1 + loadings[9] @ loadings[9])
    form = Factors(np.array([0, 10]), np.ones((10, 2)), inner_edges)
    assert form.integrate(bounds, loadings, False).log_ratios[0] == pytest.approx(
        nested_log_ratio(loadings, inner_edges, bounds), abs=1e-9 if kind == "points" else 1e-6
    )


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("threshold", [0.0, 2.0])
def test_an_outer_group_far_from_its_first_guess(threshold):
    """Inner groups of one row are more noise, which leaves one effect."""
    n, inner, outer = 400, 1.5, 2.0
    bounds = np.array([[threshold] * n, [np.inf] * n])
    nested = Factors(np.array([0, n]), np.ones((n, 2)), np.arange(n + 1))
    found = nested.integrate(bounds, np.tile([inner, outer], (n, 1)), True)
    expected = factor_ratio(bounds, np.ones((n, 1)), [[outer / np.hypot(1, inner)]], True)
    assert found.log_ratios == pytest.approx(expected.log_ratios, abs=1e-6)
    assert_allclose(found.bounds_bar, expected.bounds_bar, atol=1e-6)


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("rank", "size"), [(1, 1), (2, 200), (6, 9), (12, 70)])
def test_points_in_the_factor_form_have_the_dense_density(rank, size):
    random = np.random.default_rng(0)
    loadings, z = random.standard_normal((size, rank)), random.standard_normal(size)
    cov = loadings @ loadings.T + np.eye(size)
    dense = stats.multivariate_normal(cov=cov / np.sqrt(np.outer(*[cov.diagonal()] * 2)))
    found = factor_ratio(np.stack([z, z]), loadings, np.eye(rank)).log_ratios[0]
    assert found == pytest.approx(dense.logpdf(z) - stats.norm.logpdf(z).sum(), abs=1e-8)


def test_a_lattice_declines_too_many_nodes():
    bounds, features = np.array([[0.0] * 6, [np.inf] * 6]), np.vander(np.arange(6.0), 4)
    assert factor_ratio(bounds, features, np.eye(4)) is None
    assert factor_ratio(bounds, features[:, 2:].copy(), 1e3 * np.eye(2)) is None


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("k", [0, 1e-12, 1e-4, 0.5, 30])
def test_short_counts_are_mpmaths(k):
    y, mean = (each.ravel() for each in np.meshgrid([0.0, 1, 4, 30, 128], [1e-3, 0.7, 5, 90]))
    found = _ghk.count_intervals(y, mean, np.full(len(y), float(k)))
    served = np.flatnonzero(np.isfinite(found[0, 0]))
    assert len(served) >= 10

    def exact(count, log_mean, log_size):
        m, size = mpmath.exp(log_mean), mpmath.exp(log_size)
        masses = [(size / (size + m)) ** size]
        for j in range(count):
            masses.append(masses[-1] * (size + j) / (j + 1) * m / (size + m))
        ends = sum(masses[:-1]) or 0.5, sum(masses)
        scores = (mpmath.sqrt(2) * mpmath.erfinv(2 * end - 1) for end in ends)
        return np.array([mpmath.log(masses[-1]), *scores])

    with mpmath.workdps(90):
        for row in served:
            at, h = np.array([mpmath.log(mean[row]), -mpmath.log(k or 1e-30)]), mpmath.mpf(1e-20)
            value, *moved = (exact(int(y[row]), *(at + h * step)) for step in np.eye(3, 2, -1))
            expected = np.array([value, *((each - value) / h for each in moved)], float)
            expected[0, 1] = expected[0, 1] if y[row] else -np.inf
            assert_allclose(found[:, :, row], expected, rtol=1e-9, atol=1e-11)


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


def test_decays_are_exponentials():
    x = -np.append(0, np.geomspace(1e-12, 600, 999)).reshape(10, -1)
    assert_allclose(_ghk.decays(x), np.exp(x), rtol=2e-13)
    assert_allclose(_ghk.decays(np.array([0, -800, -np.inf, np.nan])), [1, 0, 0, np.nan], rtol=0)


def test_logit_scores_are_scipys():
    x = np.append(np.linspace(-49, 49, 301), 1e-9)
    z, log_success, log_failure, slope = _ghk.logit_scores(x)
    expected = -np.sign(x) * special.ndtri(special.expit(-abs(x)))
    assert_allclose(z, expected, rtol=1e-12, atol=1e-13)
    assert_allclose([log_success, log_failure], special.log_expit([x, -x]), rtol=1e-12)
    assert_allclose(slope, stats.logistic.pdf(x) / stats.norm.pdf(expected), rtol=1e-10)
    assert np.isnan(_ghk.logit_scores(np.array([51.0, -np.inf, np.nan]))[0]).all()


@pytest.mark.parametrize("m", [11, 12, 16, 37, 320, 321])
def test_blocks_absorb_sites_as_numpy_does(m, instruction_set):
    random = np.random.default_rng(m)
    places, sites = random.random((2, m)), random.random((2, 2 * m))
    sites[0, :3] = 0, 1e-9, 1
    matrices = 0.9 * np.exp(-3 * abs(places[:, :, None] - places[:, None])) + 0.1 * np.eye(m)
    posterior = Blocks(matrices, np.arange(2)).absorb(sites)
    excess = matrices - np.eye(m)
    scaled = np.eye(m) + sites[0].reshape(2, m, 1) * excess
    assert_allclose(posterior.coupling, excess @ np.linalg.inv(scaled), atol=1e-11)
    exponent = sites[1] @ posterior.moments[1] - np.linalg.slogdet(scaled)[1].sum()
    assert posterior.terms.sum() == pytest.approx(0.5 * exponent, abs=1e-9)
    matrices[1, m - 1, 0] = matrices[1, 0, m - 1] = 5
    with pytest.raises(DomainError):
        Blocks(matrices, np.arange(2), is_positive=True).absorb(np.ones((2, 2 * m)))


def test_a_fixed_point_that_repels_slowly_is_found():
    """As EP's does where a group has almost no noise. No damping holds a slope above 1."""
    slopes = np.array([[1.07], [-0.5]])

    def step(x):
        return 1 + slopes * (x - 1), abs((slopes - 1) * (x - 1)).max()

    assert_allclose(fixed_point(step, np.array([[1.1], [1.001]]), 1e-10), 1, atol=1e-8)
