"""Newick as tools write it, and text that is not Newick."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gcmr._tables.newick import read_tree
from gcmr.correlations import Related

seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)


def matrix(tree, tips):
    return Related.from_tree(tree, "tip").matrix([], pd.DataFrame({"tip": tips}))


def test_labels_comments_polytomies_and_branches_of_no_length(tmp_path):
    text = """[&R] ( ('A, (b)':1,'it''s' [a (comment), here] :1e0,
    Homo_sapiens:1.)0.98:2[&&NHX:S=x], ((d:0,e:0.0)inner:3):0 )root:7.5;\n"""
    expected = np.zeros((5, 5))
    expected[:3, :3], expected[3:, 3:] = (2 + np.eye(3)) / 3, 1
    (path := tmp_path / "a tree.nwk").write_text("\ufeff" + text, encoding="utf-8")
    for human in "Homo sapiens", "Homo_sapiens":
        for tree in text, path, str(path), io.StringIO(text):
            assert_allclose(matrix(tree, ["A, (b)", "it's", human, "d", "e"]), expected)


def test_a_ladder_ten_thousand_deep():
    n = 10_000
    text = "(" * n + "t0:1" + "".join(f",t{k}:{k}):1" for k in range(1, n + 1))
    found = matrix(text, ["t0", "t1", "t2500", f"t{n}"])
    assert_allclose(found[0], [1, 1 - 1 / n, 0.75, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("((a,b),c);", "no branch length above .*'a'"),
        ("((a:1,b):1,c:2);", "no branch length above 'b'"),
        ("((a:1,b:1):1,a:2);", "repeats the tips 'a'"),
        ("(a_b:1,'a b':1);", "repeats the tips 'a_b', 'a b'"),
        ("((a:1,b:-1):1,c:2);", "negative .* above 'b'"),
        ("((a:1,:1):1,c:2);", "1 tips with no label"),
        ("(a:0,b:1);", "'a' lie at the root"),
        ("((a:1,b:1):1,c:2", "ends inside"),
        ("(a:1,b:x);", "'x' cannot stand at character 8"),
        ("(a:1,b:1));", "cannot stand"),
        ("(a:1,'b:1);", "cannot stand"),
        ("(a:1,b:1);(a:1,b:2);", "after its first tree"),
        ("#NEXUS\nbegin trees;", "NEXUS"),
    ],
)
def test_refusals(text, words):
    with pytest.raises(ValueError, match=words):
        Related.from_tree(text, "tip")


@seeded
@given(st.lists(st.sampled_from([*"((()),,::;'\"[] _", "a", "b", "c", "1", "0", "-2", "1e999"])))
def test_any_text_is_a_tree_or_is_refused(tokens):
    try:
        tree = read_tree(io.StringIO("(" + "".join(tokens)))
    except ValueError as error:
        message = str(error)
    else:
        assert np.all(tree.parents < np.arange(len(tree.parents)))
        return
    assert message.startswith(("The tree", "The Newick"))


@seeded
@given(
    st.recursive(st.text(max_size=4), lambda inner: st.lists(inner, min_size=1, max_size=4)),
    st.sampled_from(["", " ", "\n", "[;(']"]),
)
def test_a_written_tree_is_read_back(nested, filler):
    paths = {}

    def written(node, path):
        if isinstance(node, list):
            parts = (written(part, (*path, at)) for at, part in enumerate(node))
            return f"({filler}{f',{filler}'.join(parts)}){filler}:{filler}1"
        paths[label := f"{len(paths)}:{node}"] = path
        return "'" + label.replace("'", "''") + f"'{filler}:1"

    tree = read_tree(written([nested], ()) + ";")
    assert tree.labels == list(paths)
    depths = np.zeros(len(tree.parents))
    for node, parent in enumerate(tree.parents[1:], 1):
        depths[node] = depths[parent] + tree.lengths[node]
    assert depths[tree.tips].tolist() == list(map(len, paths.values()))
