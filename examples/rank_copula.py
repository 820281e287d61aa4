"""Income, schooling and family in the 1994 General Social Survey, as in Hoff (2007).

Writes its figure to the current folder.
"""

import pandas as pd

import gcmr

survey = gcmr.datasets.load("gss1994")
results = gcmr.RankCopula(survey).fit()
print(results.summary())
results.plot().savefig("survey_posterior.png")

means = pd.Series([table["income"].mean() for table in results.impute(20)])
print(
    f"Mean income: {survey['income'].mean():.1f} where given, {means.mean():.1f} after imputation"
)
