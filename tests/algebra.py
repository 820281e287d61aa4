"""Random sums and products of correlations, each beside its matrix in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from zoo import DampedWave, arma_matrix, car_matrix, distances, ladder, lags, same

from gcmr import correlations as cr

N_SITES = 6


def panel(n_groups=2, n_times=5, seed=0):
    """Sites by times in each group, shuffled, with some rows absent and two rows in some cells."""
    random = np.random.default_rng(seed)
    cells = np.indices((n_groups, N_SITES, n_times)).reshape(3, -1).T
    data = pd.DataFrame(cells, columns=["id", "site", "t"])
    data = pd.concat([data, data.sample(frac=0.2 * (seed % 2), random_state=seed)])
    data = data.sample(frac=0.9, random_state=seed).reset_index(drop=True)
    places = random.uniform(0, 3, (N_SITES, 2))[data["site"]]
    x, z = random.standard_normal((2, len(data)))
    return data.assign(
        east=places[:, 0], north=places[:, 1], pair=data["site"] // 2, x=x, y=z + data["site"] / 4
    )


@dataclass
class Twin:
    correlation: cr.Correlation
    params: list
    matrix: object  # from the parameters and one group's rows


def _car(p, rows):
    return car_matrix(ladder(N_SITES), p[0])[np.ix_(rows["site"], rows["site"])]


def _with_nugget(p, rows):
    return np.where(same(rows, "site"), 1, (1 - p[1]) * np.exp(-distances(rows) / p[0]))


LEAVES = {
    "site": Twin(cr.Shared("site"), [], lambda p, rows: same(rows, "site")),
    "pair": Twin(cr.Shared("pair"), [], lambda p, rows: same(rows, "pair")),
    "day": Twin(cr.Shared("t"), [], lambda p, rows: same(rows, "t")),
    "ar1": Twin(cr.ARMA(1, 0), [0.6], arma_matrix(1)),
    "ar2": Twin(cr.ARMA(2, 0), [0.6, -0.3], arma_matrix(2)),
    "ma1": Twin(cr.ARMA(0, 1), [0.5], arma_matrix(0)),
    "car": Twin(cr.CAR(ladder(N_SITES), "site"), [0.7], _car),
    "matern": Twin(cr.Matern(["east", "north"], nugget=True), [1.5, 0.2], _with_nugget),
    "own": Twin(DampedWave(), [0.7, 0.8], lambda p, r: p[0] ** lags(r) * np.cos(p[1] * lags(r))),
}
NOISE = Twin(cr.Independence(), [], lambda p, rows: np.eye(len(rows)))


def _each(parts, params, rows):
    stretches = np.split(params, np.cumsum([len(part.params) for part in parts])[:-1])
    return np.array([part.matrix(own, rows) for part, own in zip(parts, stretches, strict=True)])


def product(*parts):
    return Twin(
        cr.CorrelationProduct(*(part.correlation for part in parts)),
        [value for part in parts for value in part.params],
        lambda p, rows: _each(parts, p, rows).prod(axis=0),
    )


def total(*parts):
    k = len(parts) - 1

    def matrix(p, rows):
        return np.tensordot(np.append(p[:k], 1 - p[:k].sum()), _each(parts, p[k:], rows), 1)

    shares = list(np.linspace(0.5, 1, k) / (k + 1))
    own = [value for part in parts for value in part.params]
    return Twin(sum(part.correlation for part in parts), shares + own, matrix)


def random_twin(seed):
    """Up to three terms and noise. A term is a leaf, a product, or a leaf times a sum."""
    random = np.random.default_rng(seed)
    in_space = iter(random.permutation(["site", "pair", "car", "matern"]))
    in_time = iter(random.permutation([["day", "ma1"][seed % 2], "ar1", "ar2", "own"]))
    kinds = [
        lambda: LEAVES[next(in_space)],
        lambda: LEAVES[next(in_time)],
        lambda: product(LEAVES[next(in_space)], LEAVES[next(in_time)]),
        lambda: product(
            LEAVES[next(in_space)], total(LEAVES[next(in_time)], LEAVES[next(in_time)])
        ),
    ]
    chosen = random.choice(4, random.integers(1, 4), replace=False)
    return total(*(kinds[kind]() for kind in chosen), NOISE)


def whole_matrix(twin, data, params=None):
    params = np.array(twin.params if params is None else params, float)
    matrix = np.zeros((len(data),) * 2)
    for rows in data.groupby("id").indices.values():
        matrix[np.ix_(rows, rows)] = twin.matrix(params, data.iloc[rows])
    return matrix
