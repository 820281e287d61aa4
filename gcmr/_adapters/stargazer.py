"""An adapter to stargazer, whose own takes any fit with residuals for one by least squares."""

import sys
from typing import Any


def _extract(results: Any) -> dict[str, Any]:
    from stargazer.translators.statsmodels import statsmodels_map

    ends, pvalues = results.conf_int(), results.pvalues
    return {key: getattr(results, name, None) for key, name in statsmodels_map.items()} | {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index.to_numpy(),
        "conf_int_low_values": ends[0],
        "conf_int_high_values": ends[1],
        # It gives three stars to a p-value of NaN, and none to None.
        "p_values": pvalues.astype(object).where(pvalues.notna(), None),
        "resid_std_err": None,
    }


def register(wrapper: type) -> None:
    """Does nothing until the user has imported stargazer."""
    adapters = getattr(sys.modules.get("stargazer.stargazer"), "RESULTS_CLASSES", {})
    adapters.setdefault(wrapper, _extract)
