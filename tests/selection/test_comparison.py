"""Choosing among models."""

import numpy as np
import pytest
from cases import CASES
from numpy.testing import assert_allclose
from zoo import example

import gcmr
from gcmr.exceptions import BoundaryWarning


def test_comparisons(fitted):
    fits = [fitted(f"epilepsy_{name}") for name in ("independent", "ar1", "exchangeable")]
    table = gcmr.compare(*fits)
    assert_allclose(
        table[["llf", "aic", "aicc", "bic"]],
        [[fit.llf, fit.aic, fit.aicc, fit.bic] for fit in fits],
    )
    assert_allclose(table["lr_statistic"], [np.nan, 2 * (fits[1].llf - fits[0].llf), np.nan])
    assert fits[1].aicc == pytest.approx(fits[1].aic + 2 * 6 * 7 / (290 - 7))
    with pytest.warns(BoundaryWarning, match="'dispersion' on the boundary"):
        assert fitted("lansing_negbin").compare_lr_test(fitted("lansing_poisson"))[2] == 1
    data = CASES["epilepsy_ar1"].data()
    for other in data[1:], data.assign(counts=data["counts"][::-1].to_numpy()):
        with pytest.raises(ValueError, match="different rows"):
            fits[1].compare_lr_test(CASES["epilepsy_independent"].model(other).fit())
    with pytest.raises(ValueError, match="fewer parameters"):
        fits[0].compare_lr_test(fits[1])
    with pytest.raises(ValueError, match="density"):
        gcmr.compare(fits[0], gcmr.gcmr("counts ~ 1", data, marginal="gaussian").fit())


def test_order_selection_for_polio():
    case = CASES["polio"]
    chosen = gcmr.select_arma_order(
        case.formula, case.data(), 2, 2, marginal="negbin", progress=False
    )
    known = {
        (0, 0): 522.4,
        (1, 0): 521.4,
        (2, 0): 518.1,
        (1, 1): 518.9,
        (0, 2): 518.5,
        (1, 2): 518.4,
        (2, 1): 517.1,
    }
    assert_allclose(chosen.table.loc[list(known), "aicc"], list(known.values()), atol=0.1)
    assert (chosen.order, chosen.best.aicc) == ((2, 1), chosen.table["aicc"].min())


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
def test_order_selection_keeps_the_formulas_shared_terms():
    data, model, _ = example("gaussian", "level_ar", 30, 8)
    choice = gcmr.select_arma_order(
        "y ~ x + (1 | id)", data, 1, 0, marginal="gaussian", groups="id", time="t"
    )
    assert choice.order == (1, 0)
    assert choice.best.llf == pytest.approx(model.fit().llf)
