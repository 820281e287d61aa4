"""A pedigree is read in one way or refused, and a tree's fit owes nothing to unused tips."""

import io
import textwrap

import numpy as np
import pandas as pd
import pytest
from cases import gaussian
from numpy.testing import assert_allclose
from scipy import stats

import gcmr
from gcmr.correlations import ARMA, Independence, Related

# Two parents and their two offspring.
FAMILY = np.array([[1, 0, 0.5, 0.5], [0, 1, 0.5, 0.5], [0.5, 0.5, 1, 0.5], [0.5, 0.5, 0.5, 1]])


def read(text, **keywords):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")), **keywords)


@pytest.mark.parametrize(
    ("text", "words", "remedy"),
    [
        (
            "FID,id,PAT,MAT F1,a,0,0 F1,b,0,0 F1,c,a,b F1,d,a,b",
            "no column headed 'sire'.*sire=",
            {"sire": "PAT", "dam": "MAT"},
        ),
        (
            "id,sex,sire_id,dam_id 1,M,0,0 2,F,0,0 3,M,1,2 4,F,1,2",
            "no column headed 'sire'",
            {"sire": "sire_id", "dam": "dam_id"},
        ),
        (
            "id,sire,father,dam a,0,x,0 b,0,x,0 c,a,x,b d,a,x,b",
            "could have its sires in 'sire', 'father'",
            {"sire": "sire"},
        ),
        (
            "id,sire,dam A,unknown,unknown B,unknown,unknown C,A,B D,A,B",
            r"'unknown' \(rows 0, 1\).*unknown=\['unknown'\]",
            {"unknown": "unknown"},
        ),
        ("id,sire,dam 1,-1,0 2,-1,0 3,1,2 4,1,2", "-1 .*unknown=", {"unknown": -1}),
        ("id,sire,dam 1,ukendt,0 2,0,0 3,1,2 4,1,2", "'ukendt'", {"unknown": ["ukendt"]}),
        ("id,sire,dam 1,99,99 2,99,99 3,1,2 4,1,2", "both a sire and a dam", {"unknown": 99}),
        ("id,sire,dam 1,0,0 2,0,0 3,1,2 4,2,1", "both a sire and a dam", {"hermaphrodite": True}),
    ],
)
def test_what_has_no_single_reading_is_refused_until_it_is_stated(text, words, remedy):
    table = read(text)
    with pytest.raises(ValueError, match=words):
        Related.from_pedigree(table, "id")
    assert_allclose(Related.from_pedigree(table, "id", **remedy).matrix([], table), FAMILY)


def test_ids_that_a_reader_or_a_format_has_confused():
    text = "id,sire,dam 001,0,0 002,0,0 K03,001,002 K04,001,002"
    with pytest.raises(ValueError, match=r"leading zeros: \['001', 1\].*dtype=str"):
        Related.from_pedigree(read(text), "id")
    table = read(text, dtype=str)
    assert_allclose(Related.from_pedigree(table, "id").matrix([], table), FAMILY)
    renamed = Related.from_pedigree(table.rename(columns={"id": "tag"}), "id", animal="tag")
    assert_allclose(renamed.matrix([], table), FAMILY)
    twice = pd.concat([table.assign(FID=family) for family in "AB"])
    with pytest.raises(ValueError, match="in several families of column 'FID'"):
        Related.from_pedigree(twice, "id")


def test_groups_that_part_all_relatives_are_refused():
    table = read("id,sire,dam 1,0,0 2,0,0 3,1,2 4,1,2")
    rows = pd.DataFrame({"id": np.repeat(table["id"], 5).to_numpy(), "y": np.sin(np.arange(20))})
    correlation = Related.from_pedigree(table, "id") + ARMA(1, 0)
    with pytest.raises(ValueError, match="no relatives would be correlated"):
        gaussian("y ~ 1", rows, correlation=correlation, groups="id")


CLADE = "((a:1,b:2.5):1,((c:0.5,d:1):1,e:4):0.5)"
SHARED = np.array(
    [
        [2, 1, 0, 0, 0],
        [1, 3.5, 0, 0, 0],
        [0, 0, 2, 1.5, 0.5],
        [0, 0, 1.5, 2.5, 0.5],
        [0, 0, 0.5, 0.5, 4.5],
    ]
)
SPECIES = pd.DataFrame({"tip": list("abcde"), "y": [0.3, 1.2, -0.8, -0.1, 2.0]})


def held(tree, share=0.6):
    correlation = Related.from_tree(tree, "tip") + Independence()
    model = gaussian("y ~ 1", SPECIES, correlation=correlation)
    return model.fit(fixed={"Intercept": 0, "sigma": 2, "corr.related": share})


@pytest.mark.parametrize(
    "tree",
    [
        f"{CLADE};",
        f"({CLADE}:4,outgroup:9);",
        f"(far:1,(near:2,{CLADE}:1):3);",
        f"({CLADE}:7);",
        CLADE.replace("a:1", "(a:0.5,fossil:20):0.5") + ";",
    ],
)
def test_the_share_is_pagels_lambda_on_the_tips_that_have_rows(tree):
    cov = 2**2 / 4.5 * (0.6 * SHARED + 0.4 * np.diag(SHARED.diagonal()))
    results = held(tree)
    assert results.llf == pytest.approx(stats.multivariate_normal(cov=cov).logpdf(SPECIES["y"]))
    assert_allclose(results.predict(SPECIES, "var"), cov.diagonal())
    effects = results.predicted_effects("related", "response").droplevel("effect")
    expected = 2**2 / 4.5 * 0.6 * SHARED @ np.linalg.solve(cov, SPECIES["y"])
    assert_allclose(effects.loc[list("abcde"), "estimate"], expected, atol=1e-8)


def test_tips_with_no_rows_are_predicted_from_the_common_ancestor():
    tree = f"(far:1,(near:2,{CLADE.replace('a:1', '(a:0.5,new:1):0.5')}:1):3);"
    found = held(tree).predict_conditional({"tip": ["new", "near", "far"]})
    cov = 0.6 * SHARED + 0.4 * np.diag(SHARED.diagonal())
    across = 0.6 * np.array([1.5, 1, 0, 0, 0])
    assert_allclose(found.mean(), [across @ np.linalg.solve(cov, SPECIES["y"]), 0, 0], atol=1e-9)
    variances = [2.5 - across @ np.linalg.solve(cov, across), 1 + 2, 1 + 3 + 1]
    assert_allclose(found.var(), 2**2 / 4.5 * np.array(variances))


def test_trees_as_programs_write_them():
    tree = "(((Parus_major:100,'Sitta europaea':100):200.05,crow:300.05):{},duck:300.05);"
    rows = pd.DataFrame({"tip": ["Parus major", "Sitta europaea", "crow", "duck"]})
    expected = Related.from_tree(tree.format(0), "tip").matrix([], rows)
    text = tree.format("-1.1e-13")
    for width in 3, 7, 20, 100:
        lines = textwrap.wrap(text, width, drop_whitespace=False, break_on_hyphens=False)
        assert_allclose(Related.from_tree("\r\n".join(lines), "tip").matrix([], rows), expected)
    with pytest.raises(ValueError, match=r"an ancestor of Parus_major' \(-0.4\)"):
        Related.from_tree(tree.format(-0.4), "tip")


@pytest.mark.parametrize("unit", [1e-7, 1e6])
def test_the_units_of_a_matrix_change_nothing(unit):
    random = np.random.default_rng(2)
    markers, data = random.normal(size=(40, 25)) / 5, pd.DataFrame({"id": np.arange(240) // 6})
    data["ill"] = 1.5 * (markers @ random.normal(size=25))[data["id"]] + random.normal(size=240) > 0
    fits = [
        gcmr.gcmr("ill ~ 1", data, marginal="binomial", correlation=matrix, likelihood="ep").fit()
        for matrix in (Related(each * markers @ markers.T, "id") for each in (1, unit))
    ]
    assert fits[1].converged
    assert fits[1].llf == pytest.approx(fits[0].llf, abs=1e-3)
    assert fits[1].params["corr.related"] == pytest.approx(fits[0].params["corr.related"], abs=0.03)
