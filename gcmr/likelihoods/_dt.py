"""The distributional transform: each interval is replaced by its median."""

import numpy as np

from .._forms.plan import Piece
from .._gaussian.form import Form
from .._gaussian.intervals import quantile
from .._support.types import Array
from ._method import Estimator, Method, WarmStart, at_medians
from ._predictive import predictive_logs

# The mean fitted probability at which the limiting bias of a correlation of 0.5 passes about 0.04,
# judged from table 2 of Nikoloulopoulos (2016).
BIASING_PROBABILITY = 0.15


class DistributionalTransform(Method):
    name = "dt"
    title = "DT (surrogate)"
    kind = "surrogate"
    gives_ratio = True
    takes_any_copula = False

    def for_starts(self) -> Method:
        return self

    def estimator(self, piece: Piece, form: Form, bounds: Array, warm: WarmStart) -> Estimator:
        return at_medians(form, bounds)

    def predictive(self, bounds: Array, params: Array, warm: WarmStart) -> Array:
        points = np.tile(quantile(bounds, 0.5), (2, 1))
        return predictive_logs(self.plan, points, params, [points], self.stream)[0]

    def accuracy_warning(self, bounds: Array, params: Array, log_density: Array) -> str | None:
        is_interval = bounds[0] != bounds[1]
        mean = np.exp(log_density[is_interval]).sum() / len(log_density)
        if not self.pieces or mean <= BIASING_PROBABILITY:
            return None
        return (
            f"The fitted probabilities of the responses average {mean:.2f}. Above "
            f'{BIASING_PROBABILITY} they bias the distributional transform: use likelihood="ghk". '
            "results.plot_dt_diagnostic() shows them."
        )
