"""Lip cancer in the counties of Scotland, with a conditional autoregression on their borders."""

import gcmr
from gcmr.correlations import CAR

counties, borders = gcmr.datasets.load("scotland"), gcmr.datasets.load("scotland_edges")
fits = [
    gcmr.gcmr(
        "observed ~ aff", counties, marginal="negbin", correlation=correlation, exposure="expected"
    ).fit()
    for correlation in (None, CAR(borders, region="id"))
]
print(fits[1].summary(), gcmr.compare(*fits, names=["independent", "CAR"]), sep="\n\n")
print(
    "Profile interval of corr.rho: {:.3f} to {:.3f}".format(*fits[1].profile("corr.rho").conf_int())
)
