"""The results class. Each method checks its arguments elsewhere and delegates."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base import wrapper
from statsmodels.base.model import GenericLikelihoodModelResults, LikelihoodResultsWrapper

from ._adapters import stargazer
from ._analysis import anova, coefficients, components, effects, margins, means, smooths, term_tests
from ._analysis.marginal_means import MarginalMeans
from ._fitting import smooth_tests
from ._fitting.fit import Fit, fit_of
from ._inference import (
    constraints,
    derivatives,
    finite_tests,
    ratios,
    scores,
    shares,
    wald,
)
from ._inference.bootstrap import Bootstrap, HausmanTest, bootstrap, hausman_test
from ._inference.gee import cov_of_type
from ._inference.prediction_intervals import PredictionResults, get_prediction
from ._inference.profile import Profile
from ._prediction import fitted, implied, residuals
from ._prediction.conditional import LEFT_OUT, ConditionalPrediction
from ._prediction.predict import predict
from ._prediction.simulation import simulate
from ._report import diagnostics, estimates, summary
from ._storage import files, records
from ._support.confidence import two_sided_p
from ._support.types import Array, Seed
from .correlations import Correlation
from .exceptions import NotApplicableError

__all__ = ["GCMRResults", "GCMRResultsWrapper"]

_SAVED_IF_KNOWN = ("params_mcse", "_null", "_contained")


class GCMRResults(GenericLikelihoodModelResults):
    """A fitted Gaussian copula marginal regression.

    Made by :meth:`GCMR.fit`. Parameters and rows carry pandas labels, and rows are in input order.

    Attributes
    ----------
    params, bse, tvalues, pvalues : Series
        The estimates, with their standard errors and z or t tests. A parameter that is fixed or on
        the boundary has NaN for these.
    estimator : {"ml", "gee"}
        Whether the mean coefficients maximise the likelihood, or solve estimating equations.
    cov_type : str
        The covariance in use. Giving this and ``estimator`` to `GCMR.fit` repeats the fit.
    llf : float
        The log-likelihood, which under ``reml=True`` is the restricted one. With smooths it is
        always the plain one at the estimates, with no penalty. Under GEE it is still the maximum.
    llf_mcse : float
        Its Monte Carlo standard error, which is zero unless it is simulated. In a long series or a
        large sparse model it includes what the windows of weights leave uncorrected. For
        quadrature over a level and slopes, it is the distance to a rougher rule.
    converged : bool
        Whether the Hessian is that of a maximum, and the gradient puts it within 0.01 standard
        errors.
    on_boundary : list of str
        The parameters that are on the boundary.
    n_draws : int
        The draws of a simulated likelihood.
    mle_retvals : dict
        ``converged``, ``iterations``, and ``scaled_gradient``: the distance to the maximum in
        standard errors.
    """

    def __init__(self, model: Any, fit: Fit, fit_warnings: list[str]) -> None:
        found = fit.estimate
        self.model, self._fit, self._fit_warnings = model, fit, fit_warnings
        self.params = fit.params.copy()
        self.llf_mcse = found.llf_mcse
        self.n_draws = found.n_draws
        self.converged = found.converged
        self.nobs = fit.nobs
        self.scale = 1.0
        self.use_t = fit.uses_t
        self.endog = model.endog
        self.exog = model.exog
        self.k_constant = model.k_constant
        self.on_boundary = [fit.names[index] for index in np.flatnonzero(found.on_boundary)]
        self.df_model = max(found.shares[fit.in_part("mean")].sum().item() - self.k_constant, 0)
        self.df_resid = fit.sample_size - fit.edf
        self.estimator = fit.estimator
        self.cov_type, self.cov_kwds = fit.cov_type, fit.cov_kwds
        self.mle_retvals = {
            "converged": found.converged,
            "iterations": found.iterations,
            "scaled_gradient": found.scaled_gradient,
        }
        self.normalized_cov_params = fit.masked(found.cov)
        self.cov_params_default = fit.masked(fit.cov)

    def __getstate__(self) -> dict[str, Any]:
        known = {name: value for name, value in vars(self).items() if name in _SAVED_IF_KNOWN}
        return records.store(
            model=self.model,
            fit=self._fit.detached(),
            cautions=self._fit_warnings,
            known=known,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        saved = records.restore(state)
        self.__dict__.clear()
        fit = replace(saved["fit"], specification=saved["model"]._specification)
        GCMRResults.__init__(self, saved["model"], fit, saved["cautions"])
        self.__dict__.update(saved["known"])

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the fit to a file, which ``statsmodels.api.load`` opens.

        If that fails, any earlier file of the same name and the fit itself stay as they were.

        Parameters
        ----------
        fname : str, path or file
            Where to write.
        remove_data : bool, default False
            Whether to leave the data out. As in statsmodels, this fit then loses them too.
        """
        _save(self, fname, remove_data)

    def remove_data(self) -> None:
        """Drop the data, so that a saved fit is small and can be shared.

        `summary`, the Wald tests and `predict` on new data still work. Other fits of the same model
        keep their data. The levels of factors stay, as they name parameters. A table, list or
        mapping that the formula uses is dropped whatever its length, as is a function that refers
        to one, and `predict` then says so. Knots, breaks and levels are kept.
        """
        with suppress(ValueError, MemoryError):  # wald_test_terms will then say what it lacks
            self.__dict__["_contained"] = self._contained
        self._fit = replace(self._fit, fingerprint=self._fit.rows_key)
        self.model = object.__new__(type(self.model))
        bare = self._fit.specification.without_data()
        self.model._attach(bare, self._fit.names, self.n_draws, self.nobs)
        self.__setstate__(self.__getstate__())

    # Fit

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return self._fit.by_likelihood.estimate.llf

    @property
    def df_modelwc(self) -> float:
        """The number of estimated parameters, which with smooths is the effective number."""
        return self._fit.edf

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return self._fit.criterion("aic")

    @property
    def aicc(self) -> float:
        """Akaike's criterion with the small-sample correction."""
        return self._fit.criterion("aicc")

    @property
    def bic(self) -> float:
        """The Bayesian criterion, with the rows, or their total weight, as the sample size."""
        return self._fit.criterion("bic")

    @property
    def clic(self) -> float:
        """The composite likelihood criterion of a pairwise fit; for other fits, `aic`."""
        self._fit.require("comparison")
        return -2 * self.llf + 2 * self._fit.effective_parameters

    @cached_property
    def params_mcse(self) -> Array:
        """The Monte Carlo standard error of each estimate."""
        return derivatives.params_mcse(self._fit)

    @cached_property
    def _null(self) -> tuple[float, int]:
        return ratios.null_model(self._fit)

    @property
    def llnull(self) -> float:
        """The log-likelihood without the mean's slopes. The dispersion and correlation stay."""
        return self._null[0]

    @property
    def llr(self) -> float:
        """The likelihood-ratio statistic for the mean's slopes, with smooths integrated out."""
        return 2 * (self._fit.by_likelihood.estimate.integrated_llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The p-value of `llr`."""
        return ratios.slopes_pvalue(self._fit, self.llr, self._null[1])

    # Errors and intervals

    @cached_property
    def bse(self) -> Array:
        """The standard errors."""
        return self._fit.errors

    @property
    def df_satterthwaite(self) -> Array:
        """The degrees of freedom of each t test. Those of a z test are infinite."""
        return self._fit.df.copy()

    @property
    def pvalues(self) -> Array:
        """Two-sided, from z tests, or from t tests where the degrees of freedom are finite."""
        return two_sided_p(self.tvalues, self._fit.df)

    @cached_property
    def score_obsv(self) -> Array:
        """The predictive scores at the estimate."""
        return scores.score_obs(self._fit.specification, self.n_draws, self._fit.params)

    @cached_property
    def hessv(self) -> Array:
        """The Hessian at the estimate."""
        return derivatives.hessian(self._fit.objective, self._fit.params)

    @cached_property
    def covjac(self) -> Array:
        """The covariance that ``cov_type="opg"`` gives."""
        return self._fit.masked(cov_of_type(self._fit, "opg"))

    @cached_property
    def covjhj(self) -> Array:
        """The covariance that ``cov_type="HC0"`` gives."""
        return self._fit.masked(cov_of_type(self._fit, "HC0"))

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates, or of linear combinations of them.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Gives ``r_matrix @ cov @ other.T``, where ``other`` is by default ``r_matrix``.
        column : int, str or list of them, optional
            Only these parameters.
        scale : float, optional
            A factor to multiply by.
        cov_p : array_like, optional
            A covariance to use instead.

        Returns
        -------
        DataFrame or ndarray
            NaN for what involves a parameter that is fixed or on the boundary.
        """
        cov = self.cov_params_default if cov_p is None else np.asarray(cov_p)
        return wald.cov_params(
            self._fit, cov * (1 if scale is None else scale), r_matrix, column, other
        )

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"wald", "transformed", "profile"}
            A Wald interval is cut off at the ends of a parameter's range. ``"transformed"`` builds
            it on the log or logit scale instead. ``"profile"`` inverts the likelihood-ratio test;
            but under ``reml=True`` or GEE the mean coefficients keep their t intervals.

        Returns
        -------
        DataFrame
            Lower and upper ends, in columns 0 and 1.
        """
        return wald.conf_int(self._fit, alpha, method)

    def profile(self, name: str | int) -> Profile:
        """The profile likelihood of a parameter.

        Parameters
        ----------
        name : str or int
            Its name or position.

        Returns
        -------
        Profile
        """
        return Profile(self._fit, name)

    def bootstrap(
        self, nrep: int = 100, rng: Seed = None, n_jobs: int | None = None, progress: bool = True
    ) -> Bootstrap:
        """Simulate from the fit and refit. Resampling rows would destroy their dependence.

        Parameters
        ----------
        nrep : int, default 100
            How many replicates.
        rng : int or numpy.random.Generator, optional
            The seed. Without one, every call gives new replicates.
        n_jobs : int, optional
            joblib's workers, on which no result depends. By default those of the active
            ``joblib.parallel_config``, or else one.
        progress : bool, default True
            Whether a long run shows a progress bar.

        Returns
        -------
        Bootstrap
        """
        return bootstrap(self._fit, nrep, rng, n_jobs, progress)

    def get_nlfun(self, fun: Callable[[Array], Any]) -> NoReturn:
        """Does not apply: statsmodels leaves it unimplemented."""
        raise NotApplicableError(
            "For a function of the parameters, apply it to bootstrap().params."
        )

    # Tests

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear constraint, as in statsmodels. Strings may use any name."""
        parsed = constraints.parse(self._fit.names, r_matrix)
        if self._fit.uses_t and use_t is not False and cov_p is None:
            return finite_tests.as_t_tests(self._fit, parsed, super().t_test(parsed, None, False))
        return super().t_test(parsed, cov_p, use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear constraints jointly, as in statsmodels. Strings may use any name."""
        parsed = constraints.parse(self._fit.names, r_matrix)
        if cov_p is None and invcov is None:
            constraints.require_errors(self._fit, parsed)
            if self._fit.uses_t and use_f is not False:
                test = super().wald_test(parsed, None, None, False, df_constraints, scalar)
                return finite_tests.as_f_test(self._fit, parsed, test)
        return super().wald_test(parsed, cov_p, invcov, use_f, df_constraints, scalar)

    def anova(self, typ: int = 2, test: str = "wald") -> pd.DataFrame:
        """Test each term of the formulas, in a way that owes nothing to the coding of factors.

        Parameters
        ----------
        typ : {2, 3}
            Type 2 tests a term given all that do not contain it, as R's ``car::Anova``. Type 3
            gives the other factors' levels equal weights, and holds covariates at their means.
        test : {"wald", "lr"}
            Wald's tests use the fit's own covariance. ``"lr"`` refits without each term, by maximum
            likelihood even if the fit has ``reml=True``.

        Returns
        -------
        DataFrame
            The terms of the mean but the intercept, and then those of the other parts. The columns
            are ``chi2``, ``df`` and ``pvalue``; or with the finite degrees of freedom of REML or a
            survey, ``F``, ``df``, ``df_denom`` and ``pvalue``. With small-sample or robust standard
            errors it has all five.
        """
        return anova.anova(self._fit, typ, test)

    @cached_property
    def _contained(self) -> dict[str, Array]:
        return term_tests.contained_terms(self._fit)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test that each term's coefficients are zero, in the mean and any other part.

        A term that an interaction or a higher power contains gets the type 3 test of `anova`, which
        does not depend on the coding.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms of one column.
        extra_constraints : list of (str, constraint), optional
            Further named tests.
        combine_terms : list of str, optional
            For each, a joint test of the terms whose names contain it.
        scalar : bool
            Accepted as in statsmodels; the statistics are always scalars.

        Returns
        -------
        statsmodels WaldTestResults
        """
        return term_tests.test_terms(
            self._fit,
            self._contained,
            self.wald_test,
            skip_single,
            extra_constraints or [],
            combine_terms or [],
        )

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> Any:
        """Compare every two levels of a factor, with p-values corrected for multiplicity.

        In an interaction, the other factors' levels have equal weights and covariates are at their
        means, as in `marginal_means`.

        Parameters
        ----------
        term_name : str
            The factor as the formula writes it, after any prefix of its coefficients, as ``disp.``.
        method : str or list of str, default "hs"
            A method of statsmodels' ``multipletests``.
        alpha : float, default 0.05
            The significance level.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels MultiCompResult
        """
        return term_tests.test_pairs(self, term_name, method, alpha, factor_labels)

    def compare_lr_test(self, restricted: "GCMRResults") -> tuple[float, float, int]:
        """The likelihood-ratio test of a nested model fitted to the same rows.

        The p-value follows this fit's covariance: under a sandwich it allows for the design effect.

        Parameters
        ----------
        restricted : GCMRResults
            The fit with fewer parameters.

        Returns
        -------
        statistic, pvalue : float
        df : int

        Warns
        -----
        gcmr.exceptions.BoundaryWarning
            If the restricted model lies on the boundary of this one, as Poisson does of the
            negative binomial. For one such parameter the p-value is that of an even mixture of
            chi-squared distributions.
        UserWarning
            If it is not nested in this one. The p-value is then NaN.
        """
        return ratios.likelihood_ratio(self._fit, fit_of(restricted))

    def hausman_test(
        self,
        params: str | Sequence[str] | None = None,
        nrep: int = 200,
        rng: Seed = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> HausmanTest:
        """Test the copula by comparing the marginal estimates with those under independence.

        Parameters
        ----------
        params : str or list of str, optional
            The marginal parameters to compare. By default all.
        nrep : int, default 200
            Bootstrap replicates, which give the variance of the difference.
        rng : int or numpy.random.Generator, optional
            The seed; by default a fixed one, so that the test repeats.
        n_jobs, progress
            As for `bootstrap`.

        Returns
        -------
        HausmanTest
        """
        return hausman_test(self._fit, params, nrep, rng, n_jobs, progress)

    def marginal_means(
        self,
        factor: str | Sequence[str] | None,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        over: str = "grid",
        slope: str | None = None,
        *,
        response: str | None = None,
    ) -> MarginalMeans:
        """The response's mean at each level of some columns, as R's emmeans gives it.

        Parameters
        ----------
        factor : str, list of str or None
            Columns of the table. One of numbers takes its values if it has up to ten, and
            otherwise a fine grid. None gives the overall mean.
        by : str or list of str, optional
            Further columns, within whose levels the means are compared. One of numbers with over
            ten values takes its quartiles.
        at : dict, optional
            One value or several for any column, or for one that ``offset`` or ``exposure`` names.
        over : {"grid", "rows"}
            ``"grid"`` averages each linear predictor over the other factors with equal weights,
            with covariates at their means, and then takes it to the response's scale. A column of
            numbers is a covariate, unless a term such as ``C(x)`` makes it a factor. ``"rows"``
            averages the mean over the fitted rows, with ``factor``, ``by`` and ``at`` set in all.
        slope : str, optional
            A column in which to give the linear predictor's slope instead, as ``emtrends``.
        response : str, optional
            Which response of a joint model.

        Returns
        -------
        MarginalMeans
            With ``summary_frame``, ``contrast`` and ``plot``. A mean that cannot be estimated is
            NaN, with a warning.
        """
        return means.marginal_means(self._fit, factor, by, at, over, slope, response)

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: dict[Any, float] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        response: str | None = None,
    ) -> margins.MarginalEffects:
        """Marginal effects on the response's mean, as in statsmodels.

        A variable that is in several columns of a formula's design, as in an interaction, a
        polynomial or a spline, moves in all of them, and has one effect under its own name. Such a
        factor has the change from its baseline to each other level.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero"}
            Average over the rows, or evaluate at this summary of each column.
        method : {"dydx", "eyex", "dyex", "eydx"}
            Slopes, elasticities or semi-elasticities.
        atexog : dict, optional
            Values to give some columns or such variables, by name or position.
        dummy : bool, default False
            Whether a column of zeros and ones gets the change from 0 to 1.
        count : bool, default False
            Whether a column of whole numbers gets half the change from one less to one more.
        response : str, optional
            Which response of a joint model.

        Returns
        -------
        MarginalEffects
        """
        return margins.marginal_effects(
            self._fit.response(response), at, method, atexog, dummy, count
        )

    def to_marginaleffects(self, weights: str | None = None) -> Any:
        """The fit as a model that the functions of the marginaleffects package accept.

        Its table has each row as often as any ``freq_weights`` say, and a column for each lag, such
        as ``lag_x`` for ``lag(x)``.

        Parameters
        ----------
        weights : str, optional
            A name for a column of the fit's weights, which you must then pass as ``wts=``. It is
            needed for ``sampling_weights``, and for ``freq_weights`` that are not whole numbers.
            In marginaleffects 0.6, ``avg_predictions`` heeds ``wts=`` only together with ``by=``.

        Returns
        -------
        marginaleffects model
        """
        from ._adapters.marginaleffects import Adapter

        return Adapter(self._fit, weights)

    # Residuals

    @cached_property
    def fittedvalues(self) -> Array:
        """Marginal means: of the share for a binomial; labels other than numbers count from 0."""
        return fitted.fitted_values(self._fit)

    @cached_property
    def resid(self) -> Array:
        """The responses less `fittedvalues`. NaN for a censored row."""
        return fitted.response_residuals(self._fit)

    @cached_property
    def resid_pearson(self) -> Array:
        """`resid` over each row's marginal standard deviation."""
        return self.resid / np.sqrt(self.model.predict(self.params, which="var"))

    def quantile_residuals(
        self, kind: str = "conditional", method: str = "random", rng: Seed = None
    ) -> pd.Series | pd.DataFrame:
        """Residuals that are standard normal if the model is right.

        Parameters
        ----------
        kind : {"conditional", "marginal"}
            Conditional residuals take account of the earlier rows of the group, and so are also
            independent.
        method : {"random", "mid", "interval"}
            A discrete or censored response has a range of residuals. This takes a random point of
            it, its median, or both ends.
        rng : int or numpy.random.Generator, optional
            The seed of ``"random"``; by default a fixed one.

        Returns
        -------
        Series, or for ``"interval"`` a DataFrame of ``lower`` and ``upper``
            A joint model has those for each response, of which the earlier in a row count as
            earlier.
        """
        return residuals.quantile_residuals(self._fit, kind, method, rng)

    def plot_diagnostics(
        self,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
        rng: Seed = None,
        *,
        response: str | None = None,
    ) -> Any:
        """Draw four checks of the conditional quantile residuals, and for counts a rootogram.

        The first two are a Q-Q plot and the residuals against the fitted values. The others suit
        the correlation: autocorrelations, a variogram and a map, or panels for groups.

        Parameters
        ----------
        fig : matplotlib Figure, optional
            Where to draw.
        figsize : tuple of float, optional
            The size of a new figure.
        rng : int or numpy.random.Generator, optional
            As for `quantile_residuals`.
        response : str, optional
            Which response of a joint model. By default all, side by side.

        Returns
        -------
        matplotlib Figure
        """
        values = self.quantile_residuals(rng=rng)
        return diagnostics.plot_diagnostics(self._fit, values, response, fig, figsize)

    def plot_rootogram(
        self, max_count: int | None = None, ax: Any = None, *, response: str | None = None
    ) -> Any:
        """Hang the observed frequency of each count from the expected one, on a root scale.

        A bar that ends below the axis shows a count that is more common than the marginal allows.

        Parameters
        ----------
        max_count : int, optional
            The last count to show. By default one that 99% of the rows do not pass.
        ax : matplotlib Axes, optional
            Where to draw.
        response : str, optional
            Which response of a joint model.

        Returns
        -------
        matplotlib Figure
        """
        return diagnostics.plot_counts(self._fit.response(response), max_count, ax)

    def plot_dt_diagnostic(self, ax: Any = None) -> Any:
        """Draw the fitted probabilities of the responses, which ``"dt"`` needs to be small.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib Figure
        """
        return diagnostics.plot_dt_diagnostic(self._fit, ax)

    # Prediction

    def predict(
        self,
        exog: Any = None,
        which: str = "mean",
        *,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
        exog_disp: Any = None,
        exog_zero: Any = None,
        trials: Any = None,
        response: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict from the covariates alone. `predict_conditional` also uses the responses.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows; by default the fitted ones. A row with a missing covariate gets NaN.
        which : {"mean", "linear", "var", "dispersion", "zero", "mean-nonzero"}
            The mean is the response's own, with any zeros in it. That of a binomial is its
            probability, and that of an ordinal is the probability of each category. ``"zero"`` is
            the probability of a zero, and ``"mean-nonzero"`` the mean of the other responses, such
            as a hurdle's positive part. ``"dispersion"`` is the marginal's second parameter, such
            as sigma or a gamma's shape, after which the result is named.
        transform : bool, default True
            False means that ``exog`` is already a design matrix.
        offset, exposure : array_like or str, optional
            For new rows. Those that the model took from a column are found there again.
        exog_disp, exog_zero : array_like, optional
            The designs of the dispersion and the zero part, where no formula gives them.
        trials : array_like or str, optional
            The trials of new binomial rows, if they are needed and the data do not give them.
        response : str, optional
            Which response of a joint model. By default all, in a column for each. The keywords
            above are then dicts by response.

        Returns
        -------
        Series, or for an ordinal mean a DataFrame
        """
        by_row = {"offset": offset, "exposure": exposure, "exog_disp": exog_disp, "trials": trials}
        by_row |= {"exog_zero": exog_zero, "response": response}
        return predict(self._fit.specification, self._fit.params, exog, which, transform, by_row)

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        transform: bool = True,
        row_labels: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        *,
        response: str | None = None,
        **by_row: Any,
    ) -> PredictionResults:
        """`predict`, with standard errors and confidence intervals.

        Parameters
        ----------
        exog, which, transform
            As for `predict`.
        row_labels : array_like, optional
            Labels for the rows.
        average : bool, default False
            Whether to give one prediction, the mean over the rows.
        agg_weights : array_like, optional
            The weights of that mean. For the fitted rows, by default any ``freq_weights``.
        response : str, optional
            Which response of a joint model.
        **by_row
            ``offset``, ``exposure``, ``exog_disp``, ``exog_zero`` and ``trials``, as for `predict`.

        Returns
        -------
        PredictionResults
        """
        what = exog, which, transform
        return get_prediction(self._fit, response, what, by_row, row_labels, average, agg_weights)

    def predict_conditional(
        self,
        new: Any,
        *,
        response: str | None = None,
        parameter_uncertainty: bool | None = None,
        correlation: Correlation | None = None,
        **by_row: Any,
    ) -> ConditionalPrediction:
        """The distribution of new rows given the observed responses.

        This forecasts a series, fills its gaps, kriges at new sites, and predicts a subject's next
        visit. A row of a new group gets its marginal distribution, and a missing id is a new one.

        Parameters
        ----------
        new : table
            The rows' covariates, and their group, time and site. Where the model has no ``time``,
            they follow the last row of their group; but a row of the fitted table, with its label
            and the response that it lacked there, keeps its place.
        response : str, optional
            Which response of a joint model. Any others that ``new`` holds are used too.
        parameter_uncertainty : bool, optional
            Whether to mix the distribution over the uncertainty of the parameters, rather than to
            take their estimates as known. By default that is done if it widens the interval of
            some row by more than about 3%.
        correlation : Correlation, optional
            Needed only if the model's has arrays by row, and the new rows were not in the fitted
            table: the same correlation for that table's rows followed by the new ones.
        **by_row
            ``groups``, ``time``, ``offset``, ``exposure``, ``exog_disp``, ``exog_zero`` and
            ``trials``, as arrays or column names, where ``new`` does not have them under the names
            that the model used.

        Returns
        -------
        ConditionalPrediction
        """
        return ConditionalPrediction(
            self._fit, new, by_row, correlation, response, parameter_uncertainty
        )

    def leave_one_out(self, response: str | None = None) -> ConditionalPrediction:
        """The distribution of each fitted row given all the others, at the estimates.

        It is exact where the others are continuous and uncensored, and otherwise a corrected
        cavity of expectation propagation.

        Parameters
        ----------
        response : str, optional
            Which response of a joint model. The row's other responses are given.

        Returns
        -------
        ConditionalPrediction
        """
        return ConditionalPrediction(self._fit, LEFT_OUT, {}, None, response)

    def simulate(self, nsim: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Draw new responses for the used rows. See :meth:`GCMR.simulate`."""
        return simulate(self._fit.specification, self._fit.params, nsim, rng)

    def correlation_matrix(self, group: Any = None, scale: str = "latent") -> pd.DataFrame:
        """The fitted correlations between rows.

        Parameters
        ----------
        group : label, optional
            Only this group. By default all rows.
        scale : {"latent", "response"}
            Between the latent normal variables, or the Pearson correlations that they imply
            between the responses.

        Returns
        -------
        DataFrame
        """
        return implied.correlation_matrix(self._fit, group, scale)

    def variance_shares(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each term's share of the latent variance, where the correlation is a sum.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.

        Returns
        -------
        DataFrame
            By term, the ``share``, its ``std err``, and an interval from ``lower`` to ``upper``.
            That is a Wald interval on the logit scale, or near 0 and 1 a profile interval. With
            slopes, the shares are those of a row whose slopes' covariates are zero.
        """
        return shares.variance_shares(self._fit, alpha)

    def variance_components(
        self, alpha: float = 0.05, *, response: str | None = None
    ) -> pd.DataFrame:
        """The variances, standard deviations and correlations of each term, as lme4's ``VarCorr``.

        They are in the response's units for a linear Gaussian model with one ``sigma``. Otherwise
        they are on the latent scale, and the table's corner says so.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the confidence level.
        response : str, optional
            Which response of a joint model.

        Returns
        -------
        DataFrame
            By term, effect and quantity: ``estimate``, ``std err``, ``lower`` and ``upper``. The
            intervals are Wald's, on the log scale or Fisher's. A variance that may well be zero
            takes its values at the ends of its share's profile interval.
        """
        return components.variance_components(self._fit, alpha, response)

    def predicted_effects(
        self,
        term: str,
        scale: str = "latent",
        alpha: float = 0.05,
        *,
        response: str | None = None,
        parameter_uncertainty: bool | None = None,
    ) -> pd.DataFrame:
        """Each level's effect given all the rows, as lme4's ``ranef``.

        Parameters
        ----------
        term : str
            A `~gcmr.correlations.Shared`, `~gcmr.correlations.Related` or `~gcmr.correlations.CAR`
            term, named as its share is, such as ``"school.class"``, ``"related"`` or ``"car"``.
        scale : {"latent", "response"}
            On the response's scale, a linear Gaussian model with one ``sigma`` gives the effects in
            its units. Any other gives the change that they make to the mean of the level's rows,
            or for a level with no rows to that of the median row.
        alpha : float, default 0.05
            One minus the level of the intervals.
        response : str, optional
            Which response of a joint model.
        parameter_uncertainty : bool, optional
            Whether the intervals allow for the errors of the estimates. By default they do if that
            widens one by more than 3%. False gives lme4's in a linear Gaussian model.

        Returns
        -------
        DataFrame
            By level and effect: the ``estimate`` and its ``std err`` with the parameters taken as
            known, and ``lower`` and ``upper``. Relatives and regions with no rows are included,
            unless ``groups`` or ``by`` repeat the term.
        """
        arguments = term, scale, alpha, response, parameter_uncertainty
        return effects.predicted_effects(self._fit, *arguments)

    def plot_effects(
        self,
        term: str,
        scale: str = "latent",
        alpha: float = 0.05,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
        *,
        response: str | None = None,
        parameter_uncertainty: bool | None = None,
    ) -> Any:
        """Draw the `predicted_effects` in order, with their intervals and a panel for each effect.

        Parameters
        ----------
        term, scale, alpha, response, parameter_uncertainty
            As for `predicted_effects`.
        fig : matplotlib Figure, optional
            Where to draw.
        figsize : tuple of float, optional
            The size of a new figure.

        Returns
        -------
        matplotlib Figure
        """
        arguments = term, scale, alpha, response, parameter_uncertainty
        frame = effects.predicted_effects(self._fit, *arguments)
        return estimates.plot_effects(frame, term, fig, figsize)

    # Smooths

    def smooth_terms(self) -> pd.DataFrame:
        """The effective degrees of freedom of each ``s()`` curve, and a test that it is zero.

        Returns
        -------
        DataFrame
            ``edf``, which is 1 for a straight line, and the ``max_df`` that its knots allow; and
            Wald's ``chi2``, with its ``df`` and ``pvalue``. The test takes the smoothness as known.
        """
        return smooth_tests.smooth_terms(self._fit)

    def plot_smooths(
        self,
        terms: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        residuals: bool = True,
        fig: Any = None,
        figsize: tuple[float, float] | None = None,
        unconditional: bool = True,
    ) -> Any:
        """Draw each ``s()`` curve with its pointwise band, on the scale of the linear predictor.

        Parameters
        ----------
        terms : str or list of str, optional
            Which to draw, as `smooth_terms` names them. By default, all.
        alpha : float, default 0.05
            One minus the confidence level.
        residuals : bool, default True
            Whether to add partial residuals: the curve plus each row's working residual.
        fig : matplotlib Figure, optional
            Where to draw.
        figsize : tuple of float, optional
            The size of a new figure.
        unconditional : bool, default True
            Whether the bands allow for the uncertainty of the smoothness, whatever ``cov_type``
            is. Without that, a faint curve that was estimated as flat has a band of no width.

        Returns
        -------
        matplotlib Figure
        """
        pictures = smooths.pictures(self._fit, terms, alpha, residuals, unconditional)
        return estimates.plot_smooths(pictures, fig, figsize)

    # Reports

    def coef_table(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The parameters as a tidy table for a report.

        Parameters
        ----------
        exponentiate : bool, default False
            Whether to give rate, odds or hazard ratios: exp of the coefficients of each part that
            has a log, logit or cloglog link, or a logged response such as ``log10(y)``. The other
            parameters stay. The table's corner says which ratios they are.
        alpha : float, default 0.05
            One minus the confidence level. The intervals are `conf_int`'s ``"transformed"`` ones.

        Returns
        -------
        DataFrame
            ``estimate``, ``std err``, ``df``, ``statistic``, ``pvalue``, ``lower`` and ``upper``.
        """
        return coefficients.coef_table(self._fit, exponentiate, alpha)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """The fit as tables, with ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.

        Parameters
        ----------
        yname : str, optional
            A name for the response.
        xname : list of str, optional
            Names for all the parameters.
        title : str, optional
            A title.
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        statsmodels Summary
        """
        return summary.summary(self._fit, self._fit_warnings, yname, xname, title, alpha)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """`summary`, with its ``tables`` as DataFrames and numbers printed in ``float_format``."""
        return summary.summary2(
            self._fit, self._fit_warnings, yname, xname, title, alpha, float_format
        )


def _save(results: Any, target: Any, remove_data: bool) -> None:
    """The results lose their data only once the file is written."""
    saved = copy.copy(getattr(results, "_results", results))
    if remove_data:
        saved.remove_data()
    is_wrapped = isinstance(results, GCMRResultsWrapper)
    files.write_pickle(GCMRResultsWrapper(saved) if is_wrapped else saved, target)
    if remove_data:
        results.remove_data()


class GCMRResultsWrapper(LikelihoodResultsWrapper):
    """Puts pandas labels on a :class:`GCMRResults`."""

    _wrap_attrs = LikelihoodResultsWrapper._wrap_attrs | {
        "resid_pearson": "rows",
        "params_mcse": "columns",
        "df_satterthwaite": "columns",
    }
    _wrap_methods = {"cov_params": "as it is", "conf_int": "as it is"}  # noqa: RUF012

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """stargazer reads this to choose its adapter, and may be imported after the fit."""
        stargazer.register(type(self))
        return type(self)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the fit to a file. See :meth:`GCMRResults.save`."""
        _save(self, fname, remove_data)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "__doc__"}


wrapper.populate_wrapper(GCMRResultsWrapper, GCMRResults)
