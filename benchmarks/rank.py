"""Effective samples a second of RankCopula, beside R's sbgcop if it is installed.

Usage: python benchmarks/rank.py

Each runs one chain of 2,500 scans of gss1994 on one thread, and drops the first 500.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import print_machine, print_table, r_version_of, run_r, timed

import gcmr
from gcmr._bayes.chains import effective_size


def rates(draws, seconds):
    """The least and the median over the correlations, from (draws, p, p)."""
    sizes = effective_size(draws[None][:, :, *np.triu_indices(draws.shape[1], 1)])
    return np.array([sizes.min(), np.median(sizes)]) / seconds


def row(name, seconds, found):
    return {
        "sampler": name,
        "seconds": f"{seconds:.2f}",
        "least ESS a second": f"{found[0]:.1f}",
        "median ESS a second": f"{found[1]:.1f}",
    }


if __name__ == "__main__":
    print_machine()
    survey, version = gcmr.datasets.load("gss1994"), r_version_of("sbgcop")
    seconds, results = timed(
        lambda: gcmr.RankCopula(survey).fit(n_chains=1, n_threads=1, progress=False)
    )
    ours = rates(results.corr_draws[0], seconds)
    rows = [row("gcmr", seconds, ours), {"sampler": "sbgcop is not installed"}]
    if version:
        with tempfile.TemporaryDirectory() as folder:
            survey.to_csv(Path(folder, "table.csv"), index=False)
            report = run_r("gss1994", Path(folder, "table.csv"))
        theirs = rates(np.reshape(report["draws"], (-1, 7, 7))[500:], report["seconds"][0])
        rows[1:] = [
            row(f"sbgcop {version}", report["seconds"][0], theirs),
            row("ratio", report["seconds"][0] / seconds, ours / theirs),
        ]
    print_table(rows)
