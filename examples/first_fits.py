"""A series of counts and a longitudinal trial: the summaries of two fits."""

import gcmr
from gcmr.correlations import ARMA

seasons = "cos(2 * pi * t / 12) + sin(2 * pi * t / 12) + cos(2 * pi * t / 6) + sin(2 * pi * t / 6)"
polio = gcmr.gcmr(
    f"cases ~ I(t / 1000) + {seasons}",
    gcmr.datasets.load("polio"),
    marginal="negbin",
    correlation=ARMA(2, 1),
    time="t",
)
print(polio.fit().summary(), end="\n\n")

trial = gcmr.datasets.load("epilepsy")
epilepsy = gcmr.gcmr(
    "counts ~ offset(log(time)) + visit * trt",
    trial,
    subset=trial["id"] != 49,
    marginal="negbin",
    correlation=ARMA(1, 0),
    groups="id",
    time="period",
)
print(epilepsy.fit().summary())
