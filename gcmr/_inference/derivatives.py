"""The Hessian at any parameters, and the Monte Carlo error of the estimates."""

import numpy as np

from .._fitting.fit import Fit
from .._fitting.information import derivative
from .._fitting.objective import Objective
from .._support.types import Array
from ..likelihoods._method import WarmStart


def params_mcse(fit: Fit, n_runs: int = 16) -> Array:
    """The spread over fresh uniforms of one Newton step from the estimate."""
    if fit.estimate.llf_mcse == 0 or fit.estimate.is_exact:
        return np.zeros(len(fit.params))
    stream, warm = fit.objective.method.stream, WarmStart(1e-8)
    gradients = [
        fit.objective.with_stream(stream.replicate(run)).evaluate(fit.params, warm)[1]
        for run in range(n_runs)
    ]
    return (np.array(gradients) @ fit.estimate.cov).std(axis=0, ddof=1)


def hessian(objective: Objective, params: Array) -> Array:
    warm = WarmStart()
    objective.evaluate(params, warm, gradient=False)
    changes = derivative(lambda at: objective.evaluate(at, warm)[1], objective.blocks, params)
    return 0.5 * (changes + changes.T)
