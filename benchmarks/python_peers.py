"""Time our fits beside statsmodels' GEE and MixedLM, and GPBoost if it is installed.

Usage: python benchmarks/python_peers.py [gee] [mixedlm] [gpboost[:SITES]]. One thread each, from
formula to standard errors.
"""

import importlib.util
import sys

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import print_machine, print_table, timed
from tables import field, panel, slopes
from threadpoolctl import threadpool_limits

import gcmr


def row(case, ours, theirs):
    seconds = [timed(fit, 1)[0] for fit in (ours, theirs)]
    return {
        "case": case,
        "ours (s)": seconds[0],
        "peer (s)": seconds[1],
        "ratio": seconds[1] / seconds[0],
    }


def against_gee(marginal, width):
    data, formula, keywords = panel(20_000, np.random.default_rng(0), family=marginal, width=width)
    family = (
        sm.families.Binomial()
        if marginal == "binomial"
        else sm.families.NegativeBinomial(alpha=0.5)
    )
    working = sm.cov_struct.Autoregressive(grid=True)
    return row(
        f"GEE, {marginal}, {width} covariates",
        lambda: gcmr.gcmr(formula, data, marginal=marginal, n_threads=1, **keywords).fit(
            estimator="ml", cov_type="robust"
        ),
        lambda: smf.gee(formula, "id", data, family=family, cov_struct=working).fit().bse,
    )


def gee():
    return [against_gee(*case) for case in (("negbin", 2), ("negbin", 30), ("binomial", 30))]


def mixedlm():
    data, formula = slopes(10_000, np.random.default_rng(0), "gaussian")
    return [
        row(
            "MixedLM, slopes, REML",
            lambda: gcmr.gcmr(formula, data, marginal="gaussian", n_threads=1).fit(
                reml=True, cov_type="nonrobust"
            ),
            lambda: smf.mixedlm("y ~ x + t", data, "~ t", groups="id").fit().bse,
        )
    ]


def gpboost(sites="3000"):
    if not importlib.util.find_spec("gpboost"):
        return [{"case": "GPBoost is not installed"}]
    from gpboost import GPModel

    data, formula, keywords = field(int(sites), np.random.default_rng(0), 20)

    def theirs():
        model = GPModel(
            gp_coords=data[["east", "north"]].to_numpy(),
            cov_function="exponential",
            likelihood="poisson",
            gp_approx="vecchia",
            num_neighbors=20,
            num_parallel_threads=1,
        )
        model.fit(data["y"].to_numpy(), sm.add_constant(data[["x"]].to_numpy()))
        return model.get_coef(std_err=True)

    def ours():
        return gcmr.gcmr(formula, data, marginal="poisson", n_threads=1, **keywords).fit(
            cov_type="nonrobust"
        )

    return [row(f"GPBoost, {sites} sites", ours, theirs)]


if __name__ == "__main__":
    print_machine()
    gcmr.gcmr("y ~ 1", {"y": [0, 1, 2]}, marginal="poisson").fit(cov_type="nonrobust")
    with threadpool_limits(1):
        for name in sys.argv[1:] or ["gee", "mixedlm", "gpboost:3000", "gpboost:30000"]:
            peer, *size = name.split(":")
            print_table({"gee": gee, "mixedlm": mixedlm, "gpboost": gpboost}[peer](*size))
