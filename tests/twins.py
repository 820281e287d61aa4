"""Slow, obvious distributions that SciPy lacks, each with a parameter for every row."""

import numpy as np
from scipy import special, stats
from statsmodels.distributions.discrete import genpoisson_p

COUNTS = np.arange(500.0)[:, None]


class Masses:
    """From a (counts, rows) table."""

    def __init__(self, table):
        self.table = table / table.sum(axis=0)
        self.rows = np.arange(table.shape[1])

    def cdf(self, y):
        return (self.table * (np.asarray(y) >= COUNTS)).sum(axis=0)

    def sf(self, y):
        return (self.table * (np.asarray(y) < COUNTS)).sum(axis=0)

    def logpmf(self, y):
        return np.log(self.table[np.asarray(y, int), self.rows])

    def ppf(self, q):
        return (self.table.cumsum(axis=0) < q).sum(axis=0)

    def mean(self):
        return (self.table * COUNTS).sum(axis=0)

    def var(self):
        return (self.table * COUNTS**2).sum(axis=0) - self.mean() ** 2


def truncated(base):
    return Masses(base.pmf(COUNTS) * (COUNTS > 0))


def inflated(base, logit):
    return Masses(special.expit(logit) * (COUNTS == 0) + special.expit(-logit) * base.pmf(COUNTS))


def hurdle(base, logit):
    rest = truncated(base).table
    return Masses(special.expit(logit) * (COUNTS == 0) + special.expit(-logit) * rest)


def generalized_poisson(mean, alpha):
    with np.errstate(all="ignore"):
        table = np.exp(genpoisson_p._logpmf(COUNTS, mean, alpha, 1))
    return Masses(np.where(mean + alpha * COUNTS > 0, table, 0))


class WithEnds:
    """A continuous distribution with masses at 0 and 1. There ``logpdf`` is the log mass."""

    def __init__(self, between, zeros, ones=0.0):
        self.between, self.zeros, self.ones = between, zeros, ones
        self.rest, self.has_ones = 1 - zeros - ones, np.any(ones)

    def cdf(self, y):
        return self.zeros + self.rest * self.between.cdf(y) + self.ones * (np.asarray(y) >= 1)

    def logpdf(self, y):
        ends = [y == 0, (y == 1) & self.has_ones]
        return np.log(np.select(ends, [self.zeros, self.ones], self.rest * self.between.pdf(y)))

    def ppf(self, q):
        return self.between.ppf(np.clip((q - self.zeros) / self.rest, 0, 1))

    def mean(self):
        return self.rest * self.between.mean() + self.ones

    def var(self):
        second = self.between.var() + self.between.mean() ** 2
        return self.rest * second + self.ones - self.mean() ** 2


def ordered_beta(eta, precision, low, high):
    between = stats.beta(precision * special.expit(eta), precision * special.expit(-eta))
    return WithEnds(between, special.expit(low - eta), special.expit(eta - high))


class CompoundPoisson:
    """Tweedie's distribution as a plain mixture of gammas."""

    def __init__(self, mean, dispersion, power):
        self.moments = mean, dispersion * mean**power
        rate = mean ** (2 - power) / (dispersion * (2 - power))
        numbers = COUNTS[1 : int(rate.max() + 12 * np.sqrt(rate.max()) + 25)]
        self.zeros, self.weights = np.exp(-rate), stats.poisson.pmf(numbers, rate)
        self.shapes = numbers * (2 - power) / (power - 1)
        self.scale = dispersion * (power - 1) * mean ** (power - 1)

    def cdf(self, y):
        below = special.gammainc(self.shapes, np.asarray(y) / self.scale)
        return self.zeros + (self.weights * below).sum(axis=0)

    def logpdf(self, y):
        densities = stats.gamma.pdf(np.where(y > 0, y, 1), self.shapes, scale=self.scale)
        return np.log(np.where(y > 0, (self.weights * densities).sum(axis=0), self.zeros))

    def ppf(self, q):
        low, high = np.full(len(q), -40.0), np.full(len(q), 10.0)
        for _ in range(45):
            middle = (low + high) / 2
            is_below = self.cdf(np.exp(middle)) < q
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return np.where(q <= self.zeros, 0, np.exp(high))

    def mean(self):
        return self.moments[0]

    def var(self):
        return self.moments[1]
