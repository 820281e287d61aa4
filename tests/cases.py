"""Models whose maximum is known, shared by the tests and the benchmarks.

data/maxima.json holds each one's estimates, errors and log-likelihood. They come from closed forms,
from quadrature, or from a separate dense simulator with thousands of draws. The three tables in
data/ were drawn from the models that are fitted to them.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

import gcmr
from gcmr.correlations import ARMA, Exchangeable, Matern
from gcmr.marginals import Gamma, ZeroInflatedPoisson

DATA = Path(__file__).parent / "data"
MAXIMA = json.loads((DATA / "maxima.json").read_text())


@dataclass(frozen=True)
class Case:
    table: str
    formula: str
    marginal: object
    correlation: object = None
    keywords: dict = field(default_factory=dict)

    def data(self, folder=DATA):
        """From the package if it ships the table, and otherwise from ``folder``."""
        if self.table in gcmr.datasets.available().index:
            data = gcmr.datasets.load(self.table)
        else:
            own = DATA / f"{self.table}.csv"
            data = pd.read_csv(own if own.exists() else Path(folder) / own.name)
        if self.table == "epilepsy":
            return data[data["id"] != 49]
        if self.table == "malaria":
            return data.assign(x=data["x"] / 1000, y=data["y"] / 1000)
        rows = np.arange(len(data))
        return data.assign(trend=(rows - rows.mean()) / rows.std(ddof=1))

    def model(self, data=None, **keywords):
        keywords = {
            "marginal": self.marginal,
            "correlation": self.correlation,
            **self.keywords,
            **keywords,
        }
        return gcmr.gcmr(self.formula, self.data() if data is None else data, **keywords)


def errors(name, params, bse, llf):
    """The worst errors: of an estimate in standard errors, of those (relative), and of llf."""
    known = MAXIMA[name]
    return (
        np.max(abs(np.asarray(params) - known["params"]) / known["bse"]),
        np.max(abs(np.asarray(bse) / known["bse"] - 1)),
        abs(llf - known["llf"]),
    )


_WAVES = " + ".join(
    f"{wave}(2 * pi * t / {period})" for period in (12, 6) for wave in ("cos", "sin")
)
_SEIZURES = "epilepsy", "counts ~ offset(log(time)) + visit * trt", "negbin"
_VISITS = {"groups": "id", "time": "period"}
_WOODS = Matern(["x", "y"], nugget=True)

CASES = {
    "polio": Case("polio", f"cases ~ I(t / 1000) + {_WAVES}", "negbin", ARMA(2, 1)),
    "epilepsy_independent": Case(*_SEIZURES, None, _VISITS),
    "epilepsy_ar1": Case(*_SEIZURES, ARMA(1, 0), _VISITS),
    "epilepsy_exchangeable": Case(*_SEIZURES, Exchangeable(), _VISITS),
    "rats": Case(
        "rats", "time ~ rx", "weibull", Exchangeable(), {"groups": "litter", "status": "status"}
    ),
    "us_beta": Case("us_unemployment", "rate ~ trend | trend", "beta", ARMA(2, 0)),
    "us_gamma": Case("us_unemployment", "rate ~ trend", Gamma("log"), ARMA(2, 0)),
    "lansing_negbin": Case("lansing", "maple ~ hickory", "negbin", _WOODS),
    "lansing_poisson": Case("lansing", "maple ~ hickory", "poisson", _WOODS),
    "lansing_zip": Case("lansing", "maple ~ hickory", ZeroInflatedPoisson(), _WOODS),
    "binary_series": Case("binary_series", "y ~ x", "binomial", ARMA(1, 0)),
    "count_series": Case("count_series", "y ~ x", "poisson", ARMA(1, 0)),
    "binary_panel": Case("binary_panel", "y ~ x", "binomial", Exchangeable(), {"groups": "id"}),
}

# These tables belong to the R package gcmr and may not ship with us.
BORROWED = {
    "hur": Case("hur", "rate ~ trend | trend", "beta", ARMA(1, 3)),
    "malaria_area": Case(
        "malaria",
        "cbind(cases, size - cases) ~ netuse + I(green / 100) + phc + C(area)",
        "binomial",
        Matern(["x", "y"]),
    ),
}


def subjects(n_subjects=40, n_times=6, seed=0):
    """A Gaussian panel in which each subject has a level and a trend."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(np.indices((n_subjects, n_times)).reshape(2, -1).T, columns=["id", "t"])
    level, trend = random.standard_normal((2, n_subjects))[:, data["id"]]
    x, noise = random.standard_normal((2, len(data)))
    return data.assign(x=x, y=x + level + 0.5 * trend * (data["t"] - 1) + noise)


def gaussian(formula, data, **keywords):
    return gcmr.gcmr(formula, data, marginal="gaussian", **keywords)
