"""Four correlations for the epilepsy trial: tests, criteria and tables for a paper."""

from statsmodels.iolib.summary2 import summary_col

import gcmr
from gcmr.correlations import ARMA, Exchangeable, Independence, Unstructured

trial = gcmr.datasets.load("epilepsy").query("id != 49")
correlations = {
    "none": Independence(),
    "AR(1)": ARMA(1, 0),
    "exchangeable": Exchangeable(),
    "unstructured": Unstructured(),
}
fits = [
    gcmr.gcmr(
        "counts ~ offset(log(time)) + visit * trt",
        trial,
        marginal="negbin",
        correlation=correlation,
        groups="id",
        time="period",
    ).fit()
    for correlation in correlations.values()
]
names = list(correlations)
print(gcmr.compare(*fits, names=names).round(3).to_string(), end="\n\n")
print(summary_col(fits[:3], model_names=names[:3], info_dict={"AIC": lambda fit: f"{fit.aic:.1f}"}))
print(
    fits[2].anova(),
    fits[2].get_margeff().summary(),
    fits[2].summary().as_latex(),
    sep="\n\n",
)
