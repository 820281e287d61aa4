"""Other packages show a fit without misreading it."""

import io

import pytest
from numpy.testing import assert_allclose
from zoo import example

from gcmr._support.jobs import progress_bar


def test_stargazer_gives_a_fixed_parameter_no_stars():
    results = example("poisson", "ar1")[1].fit(fixed={"x": 0.4})
    stargazer = pytest.importorskip("stargazer.stargazer")
    lines = stargazer.Stargazer([results]).render_latex().splitlines()
    stars = {line.split("&")[0].strip(): line.count("*") for line in lines if "&" in line}
    assert (stars["x"], stars["Intercept"]) == (0, 3)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_marginaleffects_gets_the_covariance_that_it_asks_for():
    effects = pytest.importorskip("marginaleffects")
    model = example("poisson", "independence")[1]
    adapter = model.fit().to_marginaleffects()
    expected = effects.avg_slopes(model.fit(cov_type="HC0").to_marginaleffects())
    assert_allclose(effects.avg_slopes(adapter, vcov="HC0")["std_error"], expected["std_error"])
    assert "std_error" not in effects.avg_slopes(adapter, vcov=False).columns
    with pytest.raises(ValueError, match="'HC3'"):
        effects.avg_slopes(adapter, vcov="HC3")


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_is_shown_only_on_a_terminal(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("gcmr._support.jobs._QUIET_SECONDS", 0)
    with progress_bar(3, "Orders", True) as bar:
        bar.update(3)
    assert ("Orders" in stream.getvalue()) == is_terminal
