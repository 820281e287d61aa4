"""Trees in the Newick format, read without recursion so that they may be of any depth."""

import re
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support import messages
from .._support.types import Array

_TOKEN = re.compile(
    r"""(?P<skip>\s+|\[[^\]]*\]) | (?P<quoted>'(?:[^']|'')*'|"[^"]*") | (?P<mark>[(),:;])
    | (?P<word>[^\s()\[\],:;'"](?:[^()\[\],:;]*[^\s()\[\],:;])?) | (?P<stray>.)""",
    re.VERBOSE | re.DOTALL,
)


_ROUNDING = 1e-6  # of a branch, against the longest. Dating programs write zero as -1e-13.


class Tree(NamedTuple):
    parents: Array  # of each node, which comes after it; -1 for the root
    lengths: Array  # of the branch above each node
    tips: Array  # their nodes
    labels: list[str]  # of the tips


def _text_of(tree: Any) -> str:
    if hasattr(tree, "read"):
        tree = tree.read()
    elif isinstance(tree, PathLike) or (isinstance(tree, str) and not _is_written_out(tree)):
        tree = Path(tree).read_bytes()
    if not isinstance(tree, str | bytes):
        raise TypeError(f"A tree is a Newick string or file, not {type(tree).__name__}.")
    text = (tree.decode(errors="replace") if isinstance(tree, bytes) else tree).lstrip("\ufeff")
    if text.lstrip().upper().startswith("#NEXUS"):
        raise ValueError("The tree is in the NEXUS format. Save it as Newick, as write.tree does.")
    return text


def _is_written_out(text: str) -> bool:
    return text.lstrip("\ufeff \t\r\n")[:1] in ("(", "[", "#") or text.rstrip().endswith(";")


def unwrapped(word: str) -> str:
    """A file of fixed width may break a line inside a label or a number."""
    return word.replace("\r", "").replace("\n", "")


def _nodes(text: str) -> tuple[list[int], list[float], list[str]]:
    parents, lengths, labels = [-1], [np.nan], [""]
    node, last = 0, "("  # the last mark, or what followed it: "label" or "length"
    for match in _TOKEN.finditer(text):
        kind, token = match.lastgroup, match[0]
        if kind == "skip":
            continue
        token = unwrapped(token) if kind == "word" else token
        mark, is_inner = token if kind == "mark" else "", parents[node] >= 0
        is_open = last not in (":", ";")
        if last == ";":
            raise ValueError("The Newick text goes on after its first tree. Give one tree.")
        if (mark == "(" and last in "(,") or (mark == "," and is_open and is_inner):
            parents.append(node if mark == "(" else parents[node])
            lengths.append(np.nan)
            labels.append("")
            node, last = len(parents) - 1, mark
        elif mark == ")" and is_open and is_inner:
            node, last = parents[node], mark
        elif (mark == ":" and is_open and last != "length") or (
            mark == ";" and is_open and not node
        ):
            last = mark
        elif kind in ("word", "quoted") and last in "(,)":
            labels[node] = token if kind == "word" else token[1:-1].replace("''", "'")
            last = "label"
        elif last == ":" and re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", token):
            lengths[node], last = float(token), "length"
        else:
            place = text[max(match.start() - 20, 0) : match.end() + 20]
            raise ValueError(
                f"The tree is not valid Newick: {token[:20]!r} cannot stand at character "
                f"{match.start() + 1}, in {place[:80]!r}."
            )
    if node or last == ":" or len(parents) == 1:
        raise ValueError("The tree is not valid Newick: it has no brackets, or ends inside them.")
    return parents, lengths, labels


def spaced(label: Any) -> Any:
    """Newick writes a space as an underscore."""
    return label.replace("_", " ") if isinstance(label, str) else label


def _described(chosen: Array, tips: Array, labels: Array) -> str:
    """Some nodes, each inner one by the first tip below it, which is the next in the text."""
    nodes = np.flatnonzero(chosen)
    below = tips[np.searchsorted(tips, nodes)]
    names = [
        labels[tip] if tip == node else f"an ancestor of {labels[tip]}"
        for node, tip in zip(nodes, below, strict=True)
    ]
    return messages.listing(names)


def read_tree(tree: Any) -> Tree:
    nodes = _nodes(_text_of(tree))
    parents, lengths, labels = np.array(nodes[0]), np.array(nodes[1]), np.array(nodes[2], object)
    lengths[0] = 0  # a branch above the root is shared by all, as the intercept is
    tips = np.setdiff1d(np.arange(len(parents)), parents)
    if (labels[tips] == "").any():
        raise ValueError(
            f"The tree has {np.sum(labels[tips] == '')} tips with no label. Name them."
        )
    counts = Counter(map(spaced, labels[tips]))
    if repeated := [label for label in labels[tips] if counts[spaced(label)] > 1]:
        raise ValueError(
            f"The tree repeats the tips {messages.listing(dict.fromkeys(repeated))}. Give each its "
            "own label."
        )
    if np.isnan(lengths).any():
        raise ValueError(
            f"The tree has no branch length above {_described(np.isnan(lengths), tips, labels)}. "
            "Give every branch one, as ape's compute.brlen does."
        )
    longest = lengths.max(initial=0, where=np.isfinite(lengths))
    if (is_bad := (lengths < -_ROUNDING * longest) | np.isinf(lengths)).any():
        raise ValueError(
            f"The tree has a negative or infinite branch length above "
            f"{_described(is_bad, tips, labels)} ({messages.listing(lengths[is_bad])}). Correct "
            "it; zero is allowed."
        )
    return Tree(parents, np.maximum(lengths, 0), tips, labels[tips].tolist())
