"""The degrees of freedom of a fit's curves, and the tests that they are zero."""

import numpy as np
import pandas as pd
from scipy import special

from .._design.smooths import Curve
from .._support.types import Array
from .fit import Fit
from .uncertainty import MOST_DF

_ROUNDED_DOWN = 0.05  # of a degree of freedom


def tested_contrasts(fit: Fit, curve: Curve, places: Array) -> Array:
    """The leading principal components of the curve's values at its rows (Wood 2013).

    The penalty has all but removed the others, so to count them would cost the test its power.
    """
    assert fit.estimate.smoothing is not None
    values, axes = np.linalg.eigh(curve.gram)
    root = (axes * np.sqrt(np.maximum(values, 0))).T
    cov = np.nan_to_num(fit.estimate.cov[np.ix_(places, places)])
    freedom = fit.estimate.smoothing.tested_shares[places].sum()
    rank = max(int(np.ceil(freedom - _ROUNDED_DOWN)), 1)
    contrasts = np.zeros((rank, len(fit.params)))
    contrasts[:, places] = np.linalg.eigh(root @ cov @ root.T)[1][:, -rank:].T @ root
    return contrasts


def smooth_terms(fit: Fit) -> pd.DataFrame:
    fit.require("smooths")
    rows = {}
    prefixes = dict(zip(fit.specification.responses, fit.specification.by_prefix, strict=True))
    for response, curve, places in fit.curves:
        found = fit.linear(tested_contrasts(fit, curve, places))
        white, df = found.whitener, len(found.values)
        chi2 = np.nan if white is None else float(np.sum((white @ found.values) ** 2))
        edf = fit.estimate.shares[places].sum()
        pvalue = special.chdtrc(df, chi2)
        if fit.cov_noise and white is not None:
            scale, df_denom = fit.uncertainty.f_scale_and_df(found.slopes, df)
            pvalue = special.fdtrc(df, min(df_denom, MOST_DF), scale * chi2 / df)
        rows[prefixes[response] + curve.name] = edf, len(places), chi2, df, pvalue
    columns = ["edf", "max_df", "chi2", "df", "pvalue"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="term"), columns)
