"""Known matrices whose labels repeat, or which have nothing to find."""

import numpy as np
import pandas as pd
import pytest
from cases import gaussian
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

from gcmr.correlations import Pattern, Shared


def test_repeated_labels_need_a_term_of_their_own():
    random, ids = np.random.default_rng(0), [f"a{k}" for k in range(80)]
    kin = 0.5 * np.kron(np.eye(20), np.ones((4, 4)) - np.eye(4))
    value = np.linalg.cholesky(kin + np.eye(80)) @ random.standard_normal(80)
    data = {"animal": ids * 2, "y": np.tile(value, 2) + 0.5 * random.standard_normal(160)}
    pattern = Pattern({"h2": pd.DataFrame(kin, ids, ids)})
    with pytest.raises(ValueError, match=r"'h2' repeat in rows 0, 1.*Shared"):
        gaussian("y ~ 1", data, correlation=pattern)
    model = gaussian("y ~ 1", data, correlation=pattern + Shared("animal"))
    matrix = model.fit(fixed={"corr.pattern": 0.4, "corr.h2": 0.8}).correlation_matrix()
    assert matrix.iloc[0, [1, 80]].tolist() == pytest.approx([0.4 * 0.8 * 0.5, 0.6])


def test_reml_finds_its_maximum_where_the_likelihood_has_none():
    random = np.random.default_rng(5)
    depth = squareform(cophenet(linkage(random.normal(size=(80, 2)), "average")))
    tree = 1 - depth / depth.max() - np.eye(80)
    design, y = np.c_[np.ones(80), random.normal(size=80)], random.normal(size=80)

    def restricted(value):
        inverse = np.linalg.inv(np.eye(80) + value * tree)
        information = design.T @ inverse @ design
        e = y - design @ np.linalg.solve(information, design.T @ inverse @ y)
        logs = np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1]
        return logs - 78 * np.log(e @ inverse @ e)

    best = max(np.linspace(-0.999 / np.linalg.eigvalsh(tree)[-1], 0.5, 200), key=restricted)
    model = gaussian("y ~ x", {"x": design[:, 1], "y": y}, correlation=Pattern({"lambda": tree}))
    results = model.fit(reml=True)
    assert results.params["corr.lambda"] == pytest.approx(best, abs=0.005)
    assert results.bse.notna().all()
    with pytest.warns(Warning, match=".") as caught:
        model.fit()
    assert any("reml=True" in str(each.message) for each in caught)
