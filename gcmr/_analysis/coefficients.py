"""The parameters as a tidy table, with ratios in place of their logs."""

import numpy as np
import pandas as pd

from .._design.design import prefix_of
from .._fitting.fit import Fit
from .._inference.delta import transformed_intervals
from .._support.confidence import two_sided_p
from .._support.types import Array
from ..marginals._links import link_name
from .scales import log_of_base, ratio_of_mean_part
from .tables import COLUMNS


def _log_units(fit: Fit) -> tuple[Array, str]:
    """What takes each coefficient to the natural log of a ratio, or 0; and what the ratios are."""
    units, kinds = np.zeros(len(fit.params)), []
    pairs = zip(fit.specification.by_prefix.items(), fit.stretches.values(), strict=True)
    for (prefix, own), stretch in pairs:
        words = {
            "mean": ratio_of_mean_part(own),
            "disp": f"ratios of {own.marginal._second_name}",
            "zero": "odds ratios of a zero",
        }
        for part in own.schema.columns:
            if words[part]:
                unit = log_of_base(own) if part == "mean" else None
                units[stretch][own.regression.stretches[part]] = unit or 1.0
            start = prefix + prefix_of(part)
            kinds.append(f"{start}* " * bool(start) + (words[part] or "coefficients"))
    if not units.any():
        links = {link_name(own.marginal.link) for own in fit.specification.responses.values()}
        raise ValueError(
            f"Under the {' and '.join(sorted(links))} link, exp of a coefficient is no ratio, "
            "unless the response is a plain logarithm, such as log(y). Leave exponentiate "
            "out, or compare the levels with marginal_means(...).contrast()."
        )
    return units, "; ".join(kinds)


def coef_table(fit: Fit, exponentiate: bool, alpha: float) -> pd.DataFrame:
    values, errors, ends = fit.params.copy(), fit.errors, transformed_intervals(fit, alpha)
    statistics, label = values / errors, None
    if exponentiate:
        units, label = _log_units(fit)
        logs = units > 0
        values[logs] = np.exp(units[logs] * values[logs])
        ends[logs] = np.exp(units[logs, None] * ends[logs])
        errors[logs] *= units[logs] * values[logs]
    table = np.column_stack(
        [values, errors, fit.df, statistics, two_sided_p(statistics, fit.df), ends]
    )
    columns = pd.Index(COLUMNS, name=label)
    return pd.DataFrame(table, pd.Index(fit.names, name="term"), columns)[~fit.is_basis]
