"""Censored times to a tumour in litters of rats, as in Masarotto and Varin (2012), section 9.3."""

import gcmr
from gcmr.correlations import Exchangeable

rats = gcmr.datasets.load("rats")
model = gcmr.gcmr(
    "time ~ rx",
    rats,
    marginal="weibull",
    correlation=Exchangeable(),
    groups="litter",
    status="status",
)
results = model.fit()
print(results.summary(), end="\n\n")
print("Correlations of the times within a litter:")
print(results.correlation_matrix(group=1, scale="response").round(3))
