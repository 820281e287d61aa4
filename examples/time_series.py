"""Polio in the US, as in Masarotto and Varin (2012), section 9.1, and a forecast of 1984.

Writes its figures to the current folder.
"""

import gcmr

polio = gcmr.datasets.load("polio")
seasons = "cos(2 * pi * t / 12) + sin(2 * pi * t / 12) + cos(2 * pi * t / 6) + sin(2 * pi * t / 6)"
choice = gcmr.select_arma_order(
    f"cases ~ I(t / 1000) + {seasons}", polio, max_ar=2, max_ma=2, marginal="negbin", time="t"
)
results = choice.best
print(choice, results.summary(), results.hausman_test(nrep=100), sep="\n\n")
results.plot_diagnostics().savefig("polio_diagnostics.png")

forecast = results.predict_conditional({"t": range(96, 108)})
print(forecast.summary_frame())
forecast.plot().savefig("polio_forecast.png")
