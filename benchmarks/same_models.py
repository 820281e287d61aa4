"""Gaussian models that are exactly those of lmer, lme and gls, where R has them.

Usage: python benchmarks/same_models.py [slopes] [pagel]. The tables come from nlme and mlmRev.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_machine, print_table, r_version_of, run_r, timed
from tables import species
from threadpoolctl import threadpool_limits

import gcmr
from gcmr.correlations import ARMA, Independence, Related, Shared

WAVE = "sin(2 * pi * Time)"
FORMULAS = {
    "Orthodont": "distance ~ age * Sex + (age | Subject)",
    "Oxboys": "height ~ age + (age | Subject)",
    "Pixel": "pixel ~ day + I(day * day) + (day | Dog) + (1 | Dog:Side)",
    "Machines": "score ~ Machine + (Machine | Worker)",
    "MathAchieve": "MathAch ~ SES + MEANSES + (SES | School)",
    "egsingle": "math ~ year + (year | childid) + (year | schoolid)",
    "Ovary": f"follicles ~ {WAVE} + cos(2 * pi * Time)",
}


def slopes(name, folder):
    theirs = run_r(name, folder, FORMULAS[name], script="same_models.R")["llf"]
    data, keywords = pd.read_csv(folder / "table.csv"), {}
    if name == "Ovary":
        terms = Shared() + Shared(slopes=f"0 + {WAVE}") + ARMA(1, 1)
        keywords = {"correlation": terms, "groups": "Mare"}
    model = gcmr.gcmr(FORMULAS[name], data, marginal="gaussian", **keywords)
    gaps = [
        model.fit(reml=reml, cov_type="nonrobust").llf - llf
        for reml, llf in zip((False, True), theirs, strict=True)
    ]
    return {"table": name, "R's llf": theirs[0], "ours less R's, ML": gaps[0], "REML": gaps[1]}


def pagel(folder, n=2000):
    data, formula, _ = species(n, np.random.default_rng(0), "gaussian")
    data.to_csv(folder / "table.csv", index=False)
    (folder / "tree.nwk").write_text(data.attrs["tree"])

    def fit():
        terms = Related.from_tree(folder / "tree.nwk", id="species") + Independence()
        return gcmr.gcmr(formula, data, marginal="gaussian", correlation=terms, n_threads=1).fit(
            cov_type="nonrobust"
        )

    with threadpool_limits(1):
        seconds, results = timed(fit)
    theirs = run_r("pagel", folder, script="same_models.R")
    return {
        "tips": n,
        "ours (s)": seconds,
        "gls (s)": theirs["seconds"][0],
        "gls / ours": theirs["seconds"][0] / seconds,
        "llf, ours less R's": results.llf - theirs["llf"][0],
    }


if __name__ == "__main__":
    print_machine()
    needs = {"slopes": ("lme4", "mlmRev"), "pagel": ("ape",)}
    with tempfile.TemporaryDirectory() as name:
        for part in sys.argv[1:] or needs:
            if not all(map(r_version_of, needs[part])):
                print(f"{part}: R with {' and '.join(needs[part])} is not installed")
            elif part == "slopes":
                print_table([slopes(table, Path(name)) for table in FORMULAS])
            else:
                print_table([pagel(Path(name))])
