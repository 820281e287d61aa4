"""The warning that the copula has pulled a coefficient. benchmarks/ count its false alarms."""

import numpy as np
import pandas as pd
import pytest
from cases import subjects

import gcmr
from gcmr.exceptions import DriftWarning
from gcmr.marginals import Gamma


def between_and_within(n_subjects):
    """A covariate that acts between subjects, and not within them."""
    data, random = subjects(n_subjects), np.random.default_rng(1)
    level = random.standard_normal(n_subjects)[data["id"]]
    return data.assign(
        x=level + 0.5 * data["x"], y=3 * level + random.standard_normal(len(data)) / 3
    )


@pytest.mark.parametrize("fit", [{}, {"reml": True}, {"cov_type": "cluster"}])
def test_it_names_the_coefficient_and_both_values(fit):
    data = between_and_within(40)
    with pytest.warns(DriftWarning) as caught:
        results = gcmr.gcmr("y ~ x + (1 | id)", data, marginal="gaussian").fit(**fit)
    slope = np.polyfit(data["x"], data["y"], 1)[0]
    assert f"'x' is {results.params['x']:.4g} here and {slope:.4g} under" in str(caught[0].message)
    assert "pulled" in str(results.summary())


def test_it_needs_ten_groups():
    results = gcmr.gcmr("y ~ x + (1 | id)", between_and_within(9), marginal="gaussian").fit()
    assert "pulled" not in str(results.summary())


def test_weights_count_as_groups():
    data = between_and_within(9).assign(w=5)
    with pytest.warns(DriftWarning):
        gcmr.gcmr("y ~ x + (1 | id)", data, marginal="gaussian", freq_weights="w").fit()


@pytest.mark.filterwarnings("ignore::gcmr.exceptions.BoundaryWarning")
def test_growth_that_the_link_does_not_fit():
    random = np.random.default_rng(0)
    data = pd.DataFrame(np.indices((70, 12)).reshape(2, -1).T, columns=["pig", "week"])
    start, gain = random.normal([[25], [7]], [[4], [0.8]], (2, 70))[:, data["pig"]]
    data["weight"] = start + gain * data["week"] + random.standard_normal(len(data))
    with pytest.warns(DriftWarning, match="estimating equations"):
        gcmr.gcmr("weight ~ week + (week | pig)", data, marginal=Gamma("log")).fit()


def test_a_joint_fit_names_the_response():
    data = between_and_within(40).assign(v=subjects()["y"])
    with pytest.warns(DriftWarning, match="'y.x' is"):
        gcmr.joint(["y ~ x + (1 | id)", "v ~ 1 + (1 | id)"], data, ["gaussian"] * 2).fit()
