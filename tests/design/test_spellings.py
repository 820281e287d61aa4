"""One model has one answer, however its formula is written."""

import numpy as np
import pandas as pd
import patsy
import pytest
from cases import gaussian, subjects
from numpy.testing import assert_allclose
from truths import assert_gradient

import gcmr
from gcmr.correlations import Shared

pytestmark = pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
DATA = subjects().assign(
    u=lambda d: d["t"] - 1,
    late=lambda d: d["t"] > 2,
    number=lambda d: 1.0 * d["late"],
    word=lambda d: np.where(d["late"], "yes", "no"),
    third=lambda d: (d["t"] // 2).astype(str),
    v=lambda d: d["y"] + np.random.default_rng(1).standard_normal(len(d)),
)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("(late || id)", "(number || id)"),
        ("(word || id)", "(number || id)"),
        ("(I(t - 1) || id)", "(u || id)"),
        ("(t * x || id)", "(1 | id) + (0 + t | id) + (0 + x | id) + (0 + t:x | id)"),
        ("((t + x) || id)", "(t + x || id)"),
        ("(1 | id * third)", "(1 | third:id) + (1 | third) + (1 | id)"),
    ],
)
def test_terms_with_a_bar(short, long):
    first, second = (gaussian(f"y ~ x + {terms}", DATA).fit() for terms in (short, long))
    assert len(first.params) == len(second.params)
    assert first.llf == pytest.approx(second.llf, abs=1e-3)


def test_uncorrelated_slopes_of_a_factor_have_their_matrix_and_gradient():
    model = gaussian("y ~ 1 + (third || id)", DATA)
    assert repr(model.correlation.parts[0]) == repr(Shared("id", slopes="third", correlated=False))
    params, design = [0, 1, 0.3, 0.5, 0.8], np.eye(3)[[0, 0, 1, 1, 2, 2], 1:]
    cov = 0.3 + design @ np.diag([0.25, 0.64]) @ design.T + 0.7 * np.eye(6)
    held = model.fit(fixed=dict(zip(model.param_names, params, strict=True)))
    assert_allclose(held.correlation_matrix(0), cov / np.sqrt(np.outer(*[cov.diagonal()] * 2)))
    assert_gradient(model, params)


def test_forgotten_brackets_are_refused():
    with pytest.raises(ValueError, match=r"lost its brackets.*write \(1 \| id\)"):
        gaussian("y ~ x + 1 | id", DATA)
    assert "disp.id" in gaussian("y ~ x | 1 + id", DATA).param_names


def test_known_variances():
    data = DATA[:15].assign(se=np.linspace(0.1, 0.5, 15))
    results = gaussian("y ~ 1 | 0 + offset(log(se))", data).fit(cov_type="nonrobust")
    weights = data["se"] ** -2
    assert_allclose(results.params, np.average(data["y"], weights=weights))
    assert_allclose(results.bse, weights.sum() ** -0.5, rtol=1e-3)


@pytest.mark.parametrize(
    "terms",
    ["I(center(x) * center(x))", "offset(center(x))", "ctr(x)", "scale(`a b`) + scale(a_b)"],
)
def test_transforms_learn_only_from_the_fitted_rows(terms):
    data = DATA.assign(a_b=DATA["t"], **{"a b": DATA["x"] + 5})
    results = gaussian(f"y ~ {terms}", data, eval_env={"ctr": patsy.center}).fit()
    new = data.nlargest(3, "x")
    assert_allclose(results.predict(new), results.fittedvalues[new.index])


def joint(*formulas, data=DATA):
    return gcmr.joint(formulas, data, ["gaussian"] * 2)


def test_a_joint_dot_leaves_out_every_response():
    names = joint("y ~ .", "v ~ .", data=DATA[["y", "v", "x"]]).param_names
    assert names == joint("y ~ x", "v ~ x").param_names


@pytest.mark.parametrize(
    ("first", "second"), [("(1 | id) + (1 | t)", "(1 | t) + (1 | id)"), ("(t | id)", "(1 + t|id)")]
)
def test_joint_terms_in_any_order_and_spelling(first, second):
    same = joint(f"y ~ {first}", f"v ~ {first}")
    assert joint(f"y ~ {first}", f"v ~ {second}").param_names == same.param_names


def test_a_response_as_the_covariate_of_another():
    with pytest.raises(ValueError, match=r"'v' is a covariate of 'y'.*covariate that 'y' lacks"):
        joint("y ~ x + v", "v ~ x")
    with pytest.raises(ValueError, match="covariates of each other"):
        joint("y ~ x + v", "v ~ t + y")
    assert "y.v" in joint("y ~ v", "v ~ x").param_names


@pytest.mark.parametrize("side", ["a:b + c + I(a * 2)", "0 + b:a:c + a", "1", "a * b * np.log(c)"])
def test_plain_numbers_are_encoded_as_formulaic_does(side, monkeypatch):
    data = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (30, 4)), columns=list("yabc"))
    ours = gcmr.gcmr(f"y ~ {side}", data, marginal="gaussian")
    monkeypatch.setattr("gcmr._design.terms._products", lambda *arguments: None)
    theirs = gcmr.gcmr(f"y ~ {side}", data, marginal="gaussian")
    assert ours._specification.schema.mean.by_term == theirs._specification.schema.mean.by_term
    assert ours.exog_names == theirs.exog_names
    np.testing.assert_allclose(ours.exog, theirs.exog, rtol=1e-15)
