"""The epilepsy trial, as in Masarotto and Varin (2017), section 4.1, and a patient's next visit.

Writes its figures to the current folder.
"""

import gcmr
from gcmr.correlations import ARMA, Independence

trial = gcmr.datasets.load("epilepsy").query("id != 49")
for correlation in Independence(), ARMA(1, 0):
    model = gcmr.gcmr(
        "counts ~ offset(log(time)) + visit * trt",
        trial,
        marginal="negbin",
        correlation=correlation,
        groups="id",
        time="period",
    )
    print(model.fit().summary(), end="\n\n")

results = model.fit()
profile = results.profile("visit:trt")
print("Profile interval of the treatment effect: {:.3f} to {:.3f}".format(*profile.conf_int()))
profile.plot().savefig("epilepsy_profile.png")
results.plot_diagnostics().savefig("epilepsy_diagnostics.png")

next_visit = trial.query("period == 4").head().assign(period=5)
print(results.predict_conditional(next_visit).summary_frame())
