"""Slow, obvious answers that use none of gcmr's code."""

import functools

import numpy as np
from scipy import integrate, special, stats
from statsmodels.tools.numdiff import approx_hess3


def latent_bounds(distribution, y):
    """The interval of each count under a frozen SciPy distribution."""

    def score(at):
        below = distribution.cdf(at)
        return np.where(below < 0.5, special.ndtri(below), -special.ndtri(distribution.sf(at)))

    return score(y - 1), score(y)


def ar1_filter(lower, upper, phi, gaps=None, n_nodes=60):
    """Log predictive probabilities of an AR(1) by Gauss-Legendre, and the last nodes and masses."""
    unit_nodes, unit_weights = special.roots_legendre(n_nodes)
    gaps = np.ones(len(lower), int) if gaps is None else gaps

    def nodes(a, b):
        return 0.5 * (a + b) + 0.5 * (b - a) * unit_nodes

    @functools.lru_cache(8)  # A binary series with no covariate has only four transitions.
    def transition(before, a, b, slope):
        sd = np.sqrt(1 - slope**2)
        scores = np.subtract.outer(nodes(a, b) / sd, slope / sd * nodes(*before))
        weights = 0.5 * (b - a) * unit_weights / (sd * np.sqrt(2 * np.pi))
        return weights, np.exp(-0.5 * scores**2)

    before, masses, totals = (0, 0), unit_weights / 2, []
    for row, (a, b) in enumerate(zip(lower, upper, strict=True)):
        a, b = max(a, min(b, 0) - 8), min(b, max(a, 0) + 8)
        weights, density = transition(before, a, b, phi ** gaps[row] if row else 0.0)
        masses = weights * (density @ masses)
        totals.append(masses.sum())
        before, masses = (a, b), masses / totals[-1]
    return np.log(totals), nodes(*before), masses


def exchangeable_log_probability(lower, upper, rho):
    def integrand(factor):
        a, b = (np.array([lower, upper]) - np.sqrt(rho) * factor) / np.sqrt(1 - rho)
        density = np.exp(-0.5 * factor**2) / np.sqrt(2 * np.pi)
        return density * np.prod(special.ndtr(b) - special.ndtr(a))

    return np.log(integrate.quad(integrand, -9, 9, epsabs=0, epsrel=1e-11, points=[-3, 0, 3])[0])


def factor_log_ratio(loadings, lower, upper, n_nodes):
    """The log copula ratio of rows that are loadings . u plus noise, on a wide and even grid."""
    axis, rank = np.linspace(-10, 10, n_nodes), loadings.shape[1]
    u = np.reshape(np.meshgrid(*[axis] * rank), (rank, -1))
    logs = stats.norm.logpdf(u).sum(axis=0) + rank * np.log(axis[1] - axis[0])

    def log_mass(a, b):
        near, far = np.where(a > 0, -a, b), np.where(a > 0, -b, a)
        return special.log_ndtr(near) + np.log1p(
            -np.exp(special.log_ndtr(far) - special.log_ndtr(near))
        )

    for own, a, b in zip(loadings, lower, upper, strict=True):
        t, mean = np.sqrt(1 + own @ own), own @ u
        if a == b:
            logs += stats.norm.logpdf(a * t - mean) + np.log(t) - stats.norm.logpdf(a)
        else:
            logs += log_mass(a * t - mean, b * t - mean) - log_mass(a, b)
    return special.logsumexp(logs)


def normal_log_density(errors, cov):
    """SciPy's, from the Cholesky factor, which is quicker than its own eigenvectors."""
    root = stats.Covariance.from_cholesky(np.linalg.cholesky(cov))
    return stats.multivariate_normal.logpdf(errors, np.zeros(len(errors)), root)


def mixed_log_probability(matrix, lower, upper):
    """Density of the rows with lower == upper, times SciPy's probability of the rest given them."""
    point, total = lower == upper, 0.0
    mean, cov = np.zeros((~point).sum()), matrix[~point][:, ~point]
    if point.any():
        among = matrix[point][:, point]
        total = normal_log_density(lower[point], among)
        regression = np.linalg.solve(among, matrix[point][:, ~point]).T
        mean, cov = regression @ lower[point], cov - regression @ matrix[point][:, ~point]
    if point.all():
        return total
    rest = stats.multivariate_normal(mean, cov, seed=0)
    # Only newer SciPy takes these as arguments.
    rest.abseps, rest.releps, rest.maxpts = 1e-12, 1e-5, 50_000
    return total + np.log(rest.cdf(upper[~point], lower_limit=lower[~point]))


def textbook_ghk(matrix, lower, upper, uniforms, site_precision=None, site_shift=None):
    """Log weights of sequential importance sampling that looks ahead to Gaussian sites."""
    n, n_draws = uniforms.shape
    tau = np.zeros(n) if site_precision is None else site_precision
    nu = np.zeros(n) if site_shift is None else site_shift
    precision, z, log_proposal = np.linalg.inv(matrix), np.zeros((n, n_draws)), np.zeros(n_draws)
    for i in range(n):
        later = np.arange(i, n) > i
        cov = np.linalg.inv(precision[i:, i:] + np.diag(tau[i:] * later))
        mean = cov[0] @ ((nu[i:] * later)[:, None] - precision[i:, :i] @ z[:i])
        sd = np.sqrt(cov[0, 0])
        cut = stats.truncnorm((lower[i] - mean) / sd, (upper[i] - mean) / sd, mean, sd)
        z[i] = cut.ppf(uniforms[i])
        log_proposal += cut.logpdf(z[i])
    return stats.multivariate_normal(cov=matrix).logpdf(z.T) - log_proposal


def central_gradient(function, x, steps):
    """Fourth-order central differences."""
    slopes = []
    for step in np.diag(np.broadcast_to(steps, len(x))):
        near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
        slopes.append((8 * near - far) / (12 * step.sum()))
    return np.array(slopes).T


def newton_maximum(function, x, scale, n_steps=2):
    """The maximum of a smooth function near x, and the standard errors there."""
    for _ in range(n_steps):
        cov = np.linalg.inv(-approx_hess3(x, function, 0.025 * scale))
        x = x + cov @ central_gradient(function, x, 0.02 * scale)
    return x, np.sqrt(cov.diagonal())


def assert_gradient(model, params, step=1e-4, tolerance=1e-6):
    """``score`` against differences of ``loglike``."""
    numerical = central_gradient(model.loglike, np.asarray(params, float), step)
    np.testing.assert_allclose(model.score(params), numerical, rtol=tolerance, atol=10 * tolerance)
