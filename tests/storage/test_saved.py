"""Saved fits open whole: in a new process, without their data, and from every format version.

In tests/, ``python -m storage.test_saved`` writes the file of the current version. Never rewrite
that of a released one.
"""

import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from zoo import DEPENDENCES, MARGINS, example, ladder

import gcmr
from gcmr import correlations as cr
from gcmr._storage.records import FORMAT_VERSION
from gcmr.likelihoods import Pairwise

SAVED = Path(__file__).parent / "saved"


def table():
    data = example("negbin", "ar1", 10, 8)[0]
    data["g"], data["grade"] = (
        data["b"].map(dict(enumerate("uvw"))),
        pd.cut(data["y"], [-1, 1, 4, 99], labels=["c", "b", "a"]),
    )
    data["day"] = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * data["t"], "D")
    return (
        data.assign(y=data["y"].mask(data.index == 5))
        .set_index(["id", "t"], drop=False)
        .rename_axis(["unit", "step"])
    )


def fits():
    data = table()

    def fit(formula, marginal, correlation, likelihood="ghk", **keywords):
        return gcmr.gcmr(
            formula,
            data,
            marginal=marginal,
            correlation=correlation,
            groups="id",
            time="day",
            likelihood=likelihood,
        ).fit(**keywords)

    return [
        fit(
            "y ~ scale(x) + bs(when, df=3) + offset(np.log(trials)) | g",
            "negbin",
            cr.ARMA(1, 1),
            cov_type="cluster",
            fixed={"ma.L1": 0.1},
        ),
        fit("grade ~ x", "ordinal", cr.CAR(ladder(8), "t")),
        fit("interval(y, y + 1) ~ C(g, Sum)", "weibull", cr.Matern(["east", "north"], neighbors=5)),
        fit("cbind(y, 60 - y) ~ x", "betabinomial", cr.Crossed("a")),
        fit("y ~ x", gcmr.marginals.NegativeBinomial(1), cr.Exchangeable(), Pairwise(max_lag=2)),
        fit("y ~ x + (1 | id)", "negbin", None, "ep", reml=True),
    ]


def wider_fits():
    """With a zero part, weights, several responses and the t copula, and a prediction of each."""
    data = example("zinb", "exchangeable", 20, 5)[0].assign(w=lambda rows: 1 + rows["id"] % 2)
    rows = {"correlation": cr.Exchangeable(), "groups": "id", "freq_weights": "w"}
    zeros = gcmr.gcmr("y ~ x", data, marginal="zinb", zero="x", **rows).fit()
    both = gcmr.joint(["y ~ x", "east ~ a"], data, ["tweedie", "gaussian"], copula="t", **rows)
    joint = both.fit(fixed={"copula.df": 9, "y.power": 1.3})
    new = data[:2].assign(t=9)
    predictions = [
        zeros.predict_conditional(new, parameter_uncertainty=True),
        zeros.leave_one_out(),
        joint.predict_conditional(new, response="east"),
    ]
    return data.to_dict("list"), [zeros, joint], predictions


def figures_of_wider(columns, fitted, predictions):
    parts = [figures(results, columns) for results in fitted] + [
        each.mean() for each in predictions
    ]
    return np.concatenate([*parts, [results.model.loglike(results.params) for results in fitted]])


def figures(results, new):
    return np.concatenate(
        [results.params, results.bse, [results.llf, results.clic], np.ravel(results.predict(new))]
    )


def figures_from_the_data(results, new):
    later = new[:1].assign(id=99)
    return np.concatenate(
        [
            [results.model.loglike(results.params)],
            results.fittedvalues,
            results.quantile_residuals(method="mid"),
            results.predict_conditional(later, trials=60).mean(),
        ]
    )


def every_part():
    """A model for each built-in marginal and correlation, with parameters and its exact loglike."""
    pairs = [
        (name, "independence") for name in MARGINS if name not in ("own", "own_hurdle", "scipy")
    ]
    pairs += [("gaussian", name) for name in DEPENDENCES if name != "own"]
    examples = [example(*pair, 3, 6) for pair in pairs]
    return [(model, truth, model.loglike(truth)) for _, model, truth in examples]


def reports():
    """What the results' methods return, each of which a user may store alone."""
    data, model, _ = example("poisson", "ar1", 1, 60)
    results = model.fit()
    return {
        "bootstrap": results.bootstrap(5, rng=0),
        "hausman": results.hausman_test(nrep=8),
        "effects": results.get_margeff(),
        "prediction": results.get_prediction(data[:3]),
        "orders": gcmr.select_arma_order("y ~ x", data, 1, 0, marginal="poisson"),
        "copula": gcmr.RankCopula(data[["y", "x"]], prior_df=5),
    }


def figures_of_reports(saved):
    parts = [
        saved["bootstrap"].conf_int(),
        saved["hausman"].frame,
        saved["hausman"].pvalue,
        saved["effects"].summary_frame(),
        saved["prediction"].summary_frame(),
        saved["orders"].table["aicc"],
        saved["orders"].best.params,
        saved["copula"].prior_df,
    ]
    return np.concatenate([np.ravel(part) for part in parts])


def analyses():
    """A fit with smooths, a Kenward-Roger fit with an implied variance, and its means."""
    data = table()
    curved = gcmr.gcmr(
        "y ~ s(day, k=5) + s(x, k=4, by=g) + (1 | id)", data, marginal="negbin"
    ).fit()
    linear = gcmr.gcmr("y ~ g + (x | id)", data, marginal="gaussian")
    adjusted = linear.fit(reml=True, cov_type="kenward-roger")
    return curved, adjusted, adjusted.marginal_means("g")


def figures_of_analyses(curved, adjusted, means):
    parts = [curved.smooth_terms(), curved.aic, curved.predict(table()), adjusted.anova()]
    return np.concatenate([np.ravel(part) for part in [*parts, means.summary_frame()]])


def remedies():
    """Fits by estimating equations, with small-sample errors, and with their marginal effects."""
    model = gcmr.gcmr("y ~ x + (1 | id)", table(), marginal="negbin")
    fitted = [model.fit(estimator="gee"), model.fit(cov_type="small-sample")]
    return [(results, results.get_margeff()) for results in fitted]


def figures_of_remedies(pairs):
    parts = [(own.conf_int(), own.llf, own.llr_pvalue, effects.pvalues) for own, effects in pairs]
    return np.concatenate([np.ravel(part) for each in parts for part in each])


def corrected_models():
    """Models that later releases define otherwise, or refuse. A saved one keeps its definition."""
    data = example("gaussian", "slopes", 12, 4)[0]
    data = data.assign(name=data["t"].map(dict(enumerate("dcba"))), arm=data["id"] % 2, note="x")
    tree = cr.Related.from_tree("(((a:1,b:2):1,(c:1,d:3):2):4,outgroup:1);", "name")
    by_arm = (cr.Shared("id", slopes="x") + cr.Independence()).by("arm")
    small = cr.Related(
        pd.DataFrame(np.diag([1, 2, 3, 4]) + 1, list("abcd"), list("abcd")) / 100, "name"
    )
    models = [
        gcmr.gcmr("y ~ x + (x | id) | arm", data, marginal="gaussian"),
        gcmr.joint(["y ~ x + (x | id) | arm", "east ~ (x | id)"], data, ["gaussian"] * 2),
        gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=by_arm),
        gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=tree, groups="id"),
        gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=small, groups="id"),
        gcmr.gcmr("I(3 * t * arm) ~ x", data, marginal="zip"),
    ]
    if FORMAT_VERSION == 3:
        regions = cr.CAR(ladder(4), "name")
        models.append(
            gcmr.gcmr("y ~ x", data, marginal="gaussian", correlation=regions, groups="id")
        )
    return data.to_dict("list"), [model.fit() for model in models]


def figures_of_corrected(columns, fitted):
    parts = [[results.model.loglike(results.params), *results.params] for results in fitted]
    parts += [np.ravel(results.predict(columns, "var")) for results in fitted]
    return np.concatenate(parts)


def test_models_of_version_3_keep_the_definitions_that_were_corrected():
    saved, expected = pickle.loads((SAVED / "version_3_corrected.pickle").read_bytes())
    assert_allclose(figures_of_corrected(*saved), expected, rtol=1e-8)


def write_current_version():
    data, whole, bare = table(), fits(), fits()[0]
    bare.remove_data()
    cloned = example("poisson", "matern15", 10, 25)[1].fit_data_cloning(10, 1200, progress=False)
    ranks = gcmr.RankCopula(data[["y", "when", "x"]]).fit(1200, thin=10, progress=False)
    profile, forecast = whole[1].profile("x"), whole[0].predict_conditional(data[5:6])
    contents = {
        "whole": [
            (results, figures(results, data), figures_from_the_data(results, data))
            for results in whole
        ],
        "bare": (bare, figures(bare, data)),
        "cloned": (cloned, cloned.params.to_numpy()),
        "profile": (profile, profile.conf_int()),
        "forecast": (forecast, forecast.mean().to_numpy()),
        "ranks": (ranks, ranks.corr.to_numpy()),
        "parts": every_part(),
        "reports": (stored := reports(), figures_of_reports(stored)),
        "wider": (wider := wider_fits(), figures_of_wider(*wider)),
        "analyses": (later := analyses(), figures_of_analyses(*later)),
        "remedies": (chosen := remedies(), figures_of_remedies(chosen)),
        "new": {
            name: column.tolist() for name, column in data[["x", "when", "trials", "g"]].items()
        },
    }
    with (SAVED / f"version_{FORMAT_VERSION}.pickle").open("xb") as file:
        pickle.dump(contents, file, protocol=4)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_version_opens_whole(version):
    saved = pickle.loads((SAVED / f"version_{version}.pickle").read_bytes())
    if version > 1:
        assert_allclose(figures_of_wider(*saved["wider"][0]), saved["wider"][1], rtol=5e-3)
    if version > 2:
        assert_allclose(figures_of_analyses(*saved["analyses"][0]), saved["analyses"][1], rtol=1e-6)
    if version > 3:
        assert_allclose(figures_of_remedies(saved["remedies"][0]), saved["remedies"][1], rtol=1e-4)
    for results, expected, from_the_data in saved["whole"]:
        assert_allclose(figures(results, saved["new"]), expected, rtol=1e-9)
        assert_allclose(figures_from_the_data(results, table()), from_the_data, atol=0.02)
        assert results.resid.index.names == ["unit", "step"]
        assert results.params.index[-1] in str(results.summary())
    assert_allclose(figures(saved["bare"][0], saved["new"]), saved["bare"][1], rtol=1e-9)
    assert_allclose(saved["cloned"][0].params, saved["cloned"][1])
    assert_allclose(saved["ranks"][0].corr, saved["ranks"][1])
    assert_allclose(saved["profile"][0].conf_int(), saved["profile"][1], atol=1e-3)
    assert_allclose(saved["forecast"][0].mean(), saved["forecast"][1], rtol=1e-3)
    assert not saved["ranks"][0].impute().isna().any().any()
    for model, params, llf in saved["parts"]:
        assert model.loglike(params) == pytest.approx(llf, rel=1e-9)
    assert_allclose(figures_of_reports(saved["reports"][0]), saved["reports"][1], rtol=1e-9)


def test_pickles_name_no_private_class():
    strings = {
        argument
        for _, argument, _ in pickletools.genops(pickle.dumps([fits(), every_part(), reports()]))
        if isinstance(argument, str)
    }
    modules = {
        name
        for name in strings
        if name.startswith(
            (
                "gcmr",
                "formulaic",
                "statsmodels",
                "pandas.core",
                "pandas._libs.internals",
                "pandas.arrays",
            )
        )
    }
    assert modules == {
        "gcmr",
        "gcmr.results",
        "gcmr.model",
        "gcmr.marginals",
        "gcmr.correlations",
        "gcmr.likelihoods",
    }


def test_a_new_process_predicts_and_summarises(tmp_path):
    def bend(x):
        return np.abs(x)

    data = table()
    results = gcmr.gcmr(
        "y ~ bend(x) + g | center(x)",
        data,
        marginal="negbin",
        correlation=cr.ARMA(1, 0),
        groups="id",
    ).fit()
    expected = f"{results.summary()}\n{results.predict({'x': [-1.0], 'g': ['w']}, 'var').item()}\n"
    bare, whole = tmp_path / "bare.pickle", tmp_path / "whole.pickle"
    results.save(whole)
    results.save(bare, remove_data=True)
    code = (
        "import sys, statsmodels.api as sm\n"
        "for r in map(sm.load, sys.argv[1:]):\n"
        "    print(r.summary()); print(r.predict({'x': [-1.0], 'g': ['w']}, 'var').item())"
    )
    command = [sys.executable, "-c", code, bare, whole]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == 2 * expected
    for path in bare, whole:
        assert sm.load(path).wald_test("ar.L1 = 0").pvalue == results.wald_test("ar.L1 = 0").pvalue


def test_remove_data_leaves_no_rows_and_spares_other_fits():
    _, model, _ = example("gaussian", "ar1", 1000, 5)
    results, other = model.fit(), model.fit()
    llnull = results.llnull
    results.remove_data()
    assert len(pickle.dumps(results)) < 5000
    assert (results.llnull, results.aic, results.nobs) == (llnull, other.aic, 5000)
    assert len(other.resid) == 5000
    with pytest.raises(ValueError, match="remove_data"):
        results.quantile_residuals()


def test_a_later_format_is_refused(monkeypatch):
    model = example("gaussian", "ar1")[1]
    with monkeypatch.context() as patch:
        patch.setattr("gcmr._storage.records.FORMAT_VERSION", FORMAT_VERSION + 1)
        stored = pickle.dumps(model)
    with pytest.raises(ValueError, match="Upgrade gcmr"):
        pickle.loads(stored)


if __name__ == "__main__":
    write_current_version()
