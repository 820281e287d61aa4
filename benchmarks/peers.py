"""Time our default fits, from formula to standard errors, beside each R peer that is installed.

Usage: python benchmarks/peers.py [CASE ...]
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import print_machine, print_table, r_version_of, run_r, timed
from threadpoolctl import threadpool_limits

from cases import BORROWED, CASES, MAXIMA, errors  # isort: skip

PEERS = {
    "polio": "gcmr",
    "epilepsy_ar1": "gcmr",
    "malaria_area": "gcmr",
    "hur": "gcmr",
    "lansing_negbin": "gcKrig",
    "binary_series": "gctsc",
    "count_series": "gctsc",
    "binary_panel": "gcmr",
}


def fit(case, data, n_threads):
    results = case.model(data, n_threads=n_threads).fit(cov_type="nonrobust")
    return results.params, results.bse, results.llf


def compare(name, folder):
    case, peer, version = (CASES | BORROWED)[name], PEERS[name], r_version_of(PEERS[name])
    if name in BORROWED:
        if version is None:
            return {"case": name, "peer": "R's gcmr, which has the data, is not installed"}
        run_r("export", {"hur": "HUR"}.get(case.table, case.table), folder / f"{case.table}.csv")
    data = case.data(folder)
    with threadpool_limits(1):
        seconds, found = timed(partial(fit, case, data, 1), 7)
    row = {
        "case": name,
        "ours (s)": f"{seconds:.3f}",
        "all threads (s)": f"{timed(partial(fit, case, data, None), 7)[0]:.3f}",
        "our error (se)": f"{errors(name, *found)[0]:.3f}",
        "peer": f"{peer} {version or 'is not installed'}",
    }
    if version:
        data.to_csv(folder / "table.csv", index=False)
        theirs, known = run_r(name, folder / "table.csv"), MAXIMA[name]
        row["peer (s)"] = f"{theirs['seconds'][0]:.2f}"
        row["peer error (se)"] = (
            f"{np.max(abs(np.array(theirs['params']) - known['params']) / known['bse']):.3f}"
        )
        row["ratio"] = f"{theirs['seconds'][0] / seconds:.0f}"
    return row


if __name__ == "__main__":
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        print_table([compare(name, Path(folder)) for name in sys.argv[1:] or PEERS])
