"""An adapter to stargazer, which gives three stars to a p-value of NaN and none to None."""

import sys
from typing import Any


def _extract(results: Any) -> dict[str, Any]:
    from stargazer.translators.statsmodels import extract_model_data

    data = extract_model_data(results)
    data["p_values"] = data["p_values"].astype(object).where(data["p_values"].notna(), None)
    return data


def register(wrapper: type) -> None:
    """Does nothing until the user has imported stargazer."""
    adapters = getattr(sys.modules.get("stargazer.stargazer"), "RESULTS_CLASSES", {})
    adapters.setdefault(wrapper, _extract)
