"""Maples in Lansing Woods, as in Han and De Oliveira (2020), and a kriged map.

Writes its figures to the current folder.
"""

import numpy as np

import gcmr
from gcmr.correlations import Matern
from gcmr.marginals import ZeroInflatedPoisson

woods, field = gcmr.datasets.load("lansing"), Matern(["x", "y"], nugget=True)
marginals = {"poisson": "poisson", "extra zeros": ZeroInflatedPoisson(), "negbin": "negbin"}
fits = {
    name: gcmr.gcmr("maple ~ hickory", woods, marginal=marginal, correlation=field).fit(
        estimator="ml"
    )
    for name, marginal in marginals.items()
}
for results in fits.values():
    print(results.summary(), end="\n\n")

best = fits["negbin"]
print(
    "99% profile interval for hickory: {:.3f} to {:.3f}".format(
        *best.profile("hickory").conf_int(0.01)
    )
)
best.plot_diagnostics().savefig("lansing_diagnostics.png")

east, north = np.meshgrid(*[np.linspace(0, 1, 30)] * 2)
grid = {"x": east.ravel(), "y": north.ravel(), "hickory": woods["hickory"].mean()}
best.predict_conditional(grid).plot().savefig("lansing_map.png")
