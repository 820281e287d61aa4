"""The model class."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import GenericLikelihoodModel

from ._analysis.knots import with_more_knots
from ._bayes.cloning import DataCloningResults, clone
from ._design.assemble import Assembly, ByRow
from ._design.design import Design, Schema
from ._design.from_arrays import design_from_arrays, lookup_table
from ._design.from_formula import design_from_formula
from ._design.scope import callers_names
from ._fitting import run
from ._fitting.fit import Fit
from ._fitting.fit_warnings import Note
from ._fitting.objective import Objective
from ._fitting.specification import Options, Specification
from ._fitting.starts import default_starts
from ._formula.tree import parse_formula
from ._inference import derivatives, scores
from ._inference.choice import chosen_fit, require_estimator
from ._inference.covariance import CovarianceChoice
from ._inference.notes import announce
from ._prediction.fitted import responses_of
from ._prediction.predict import predict
from ._prediction.simulation import simulate
from ._storage import records
from ._support.jobs import showing_passes
from ._support.resources import kept_workers
from ._support.types import Array, Seed
from ._tables.frames import as_frame
from .exceptions import NotApplicableError
from .likelihoods import Pairwise
from .likelihoods._method import WarmStart
from .results import GCMRResults, GCMRResultsWrapper

__all__ = ["GCMR", "gcmr"]


class GCMR(GenericLikelihoodModel):
    """Gaussian copula marginal regression.

    Each response has a marginal distribution that depends on its covariates, and the responses of
    a group are joined by a Gaussian copula. :func:`gcmr.gcmr` makes the model from a formula.

    Parameters
    ----------
    endog : array_like
        The responses. Two columns are successes and failures for a discrete marginal, and the
        lower and upper ends of censored responses for a continuous one.
    exog : array_like, optional
        The design of the mean, with its own constant. By default only a constant.
    marginal : Marginal, str or statsmodels family
        An instance or class from :mod:`gcmr.marginals`; one of ``"gaussian"``, ``"t"``,
        ``"gamma"``, ``"invgauss"``, ``"lognormal"``, ``"loglogistic"``, ``"weibull"``,
        ``"tweedie"``, ``"beta"``, ``"ordbeta"``, ``"binomial"``, ``"betabinomial"``, ``"poisson"``,
        ``"negbin"``, ``"genpoisson"``, ``"zip"``, ``"zinb"`` and ``"ordinal"``; or a statsmodels
        family, for its link and any Tweedie power.
    correlation : Correlation, optional
        From :mod:`gcmr.correlations`: the latent correlation within a group. By default none.
    exog_disp : array_like, optional
        The design of the log dispersion, with its own constant.
    exog_zero : array_like, optional
        The design of the logit of a zero part, with its own constant. By default only a constant.
    groups : array_like, str or list of str, optional
        Labels of independent blocks of rows, in any order, or a list of the columns that together
        give them. By default the sets of rows that terms such as ``Shared("id")`` leave
        independent, or else one block.
    time : array_like or str, optional
        Each row's place in its series: evenly spaced numbers, dates, periods or ordered categories.
        Gaps count. By default the order of the rows in their group, before incomplete ones are
        dropped; or that of the index, if it holds dates.
    offset, exposure : array_like or str, optional
        Added to the linear predictor of the mean, ``exposure`` as its log and only with a log link.
    status : array_like or str, optional
        1 for an observed response and 0 for a right-censored one.
    freq_weights : array_like or str, optional
        How often each group occurs, or each row under independence. It is constant in a group.
    sampling_weights : array_like or str, optional
        A survey's weights for each group, or each row under independence, on any scale. The errors
        are then a sandwich, and there is no AIC or likelihood ratio.
    variance : {"implied", "marginal"}, optional
        Slopes, and a known matrix with an uneven diagonal, give each row a total variance v.
        ``"implied"`` multiplies the marginal's scale by its root, as a mixed model does, and
        ``"marginal"`` drops it. The default is ``"implied"`` for a Gaussian, t, log-normal,
        log-logistic or Weibull marginal.
    copula : {"gaussian", "t"}
        The t copula divides each group's latent variables by one random number, so that extremes
        come together. Its last parameter is ``copula.df``.
    missing : {"raise", "drop"}
        What to do with incomplete rows. A dropped row is integrated out, so its neighbours do not
        move closer.
    data : table, optional
        Where to look up column names. By default ``exog``.
    likelihood : str or Pairwise, default "ghk"
        ``"ghk"`` is exact where it can be and guided simulation elsewhere. The others are
        ``"ghk-plain"``, ``"genz-bretz"``, ``"ep"``, ``"dt"``, ``"ce"`` and ``"pairwise"``.
    n_draws : int, optional
        Draws of a simulated likelihood, rounded up to a power of two and to at least 64. By
        default `fit` raises them until the Monte Carlo error is small.
    rng : int or numpy.random.Generator, optional
        The seed of the draws. The default is fixed, so that fits repeat.
    n_threads : int, optional
        Threads for the kernels, on which no result depends. By default ``OMP_NUM_THREADS`` or
        else the cores, up to 8.
    memory_limit : float, optional
        The GiB that a design, a dense matrix or a sparse factor may need. By default half of the
        machine's memory.

    Attributes
    ----------
    param_names : list of str
        The mean coefficients, then the dispersion, any further parameters and zero part, the
        correlation and the copula. As in statsmodels' other likelihood models, ``exog_names`` lists
        them all too.
    n_draws : int
        The draws that `loglike` uses: those of the latest fit.

    References
    ----------
    Masarotto, G. and Varin, C. (2012). Gaussian copula marginal regression. Electronic Journal of
    Statistics 6.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        marginal: Any,
        correlation: Any = None,
        exog_disp: Any = None,
        exog_zero: Any = None,
        groups: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        status: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        variance: str | None = None,
        copula: str = "gaussian",
        missing: str = "raise",
        data: Any = None,
        likelihood: str | Pairwise = "ghk",
        n_draws: int | None = None,
        rng: Seed = None,
        n_threads: int | None = None,
        memory_limit: float | None = None,
    ) -> None:
        by_row = ByRow(groups, time, offset, exposure, status, freq_weights, sampling_weights)
        options = Options.checked(
            likelihood, n_draws, rng, n_threads, memory_limit, copula, variance
        )
        table = lookup_table(endog, exog, data)
        self._read(
            partial(design_from_arrays, endog, exog, {"disp": exog_disp, "zero": exog_zero}, {}),
            Assembly(table, None, by_row, marginal, correlation, missing, memory_limit),
            options,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        marginal: Any,
        correlation: Any = None,
        zero: str | None = None,
        groups: Any = None,
        time: Any = None,
        offset: Any = None,
        exposure: Any = None,
        status: Any = None,
        freq_weights: Any = None,
        sampling_weights: Any = None,
        variance: str | None = None,
        copula: str = "gaussian",
        missing: str = "drop",
        likelihood: str | Pairwise = "ghk",
        n_draws: int | None = None,
        rng: Seed = None,
        n_threads: int | None = None,
        memory_limit: float | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "GCMR":
        """Make a Gaussian copula marginal regression from a formula and a table.

        Parameters
        ----------
        formula : str
            ``response ~ mean terms | dispersion terms``, the last part being optional. Terms are
            those of statsmodels' formulas, ``offset(...)``, and lme4's such as ``(1 | school)``
            and ``(days | subject)``, which add to the correlation. The response may be
            ``cbind(successes, failures)`` or ``interval(lower, upper)``. A formula runs code, so it
            must be trusted.
        data : table
            A pandas, polars or Arrow table, or a dict of columns. It is never changed.
        subset : array_like, optional
            Booleans by row, or labels of the index: the rows to use.
        zero : str, optional
            The terms of a zero part, such as ``"mined + species"``. By default a constant.
        marginal, correlation, groups, time, offset, exposure, status, freq_weights
            As for :class:`GCMR`. An array has one value for each row of ``data``.
        sampling_weights, variance, copula
            Likewise.
        missing : {"drop", "raise"}
            As for :class:`GCMR`, but the default is to drop.
        likelihood, n_draws, rng, n_threads, memory_limit
            As for :class:`GCMR`.
        eval_env : int or mapping, default 0
            Where the formula finds names that are not columns: so many frames above the caller,
            or in this mapping.

        Returns
        -------
        GCMR
        """
        names = eval_env if isinstance(eval_env, Mapping) else callers_names(eval_env)
        by_row = ByRow(groups, time, offset, exposure, status, freq_weights, sampling_weights)
        options = Options.checked(
            likelihood, n_draws, rng, n_threads, memory_limit, copula, variance
        )
        model = cls.__new__(cls)
        model._read(
            partial(design_from_formula, parse_formula(formula), {"zero": zero}, names),
            Assembly(as_frame(data), subset, by_row, marginal, correlation, missing, memory_limit),
            options,
        )
        return model

    def _read(
        self,
        read: Callable[[Assembly], tuple[Schema, Design]],
        assembly: Assembly,
        options: Options,
    ) -> None:
        schema, design = read(assembly)
        specification = Specification.checked(
            schema, design, assembly.marginal, assembly.correlation, options
        )
        self._start(specification, assembly.frame)

    @classmethod
    def _of(cls, specification: Specification, table: pd.DataFrame | None) -> "GCMR":
        model = cls.__new__(cls)
        model._start(specification, table)
        return model

    def _start(self, specification: Specification, table: pd.DataFrame | None) -> None:
        objective, nobs = run.checked_objective(specification), len(specification.design)
        self._attach(specification, objective.names, objective.method.stream.n_draws, nobs)
        self._table = None if table is None else table.copy(deep=False)

    def _attach(
        self, specification: Specification, names: list[str], n_draws: int, nobs: int
    ) -> None:
        """Set the attributes that statsmodels and its ecosystem read."""
        design, responses = specification.stored_design, list(specification.responses.values())
        super().__init__(responses_of(specification), hasconst=False)
        self._specification = specification
        self._table = None
        self.n_draws = n_draws
        self.nobs = nobs
        self.correlation = specification.correlation
        self.data.xnames = list(names)
        self.param_names = list(names)
        self.nparams = len(names)
        n_mean = sum(len(own.schema.mean_names) for own in responses)
        self.k_constant = self.data.k_constant = sum(own.schema.has_constant for own in responses)
        self.k_extra = len(names) - n_mean
        self.df_model = n_mean - self.k_constant
        self.df_resid = nobs - len(names)
        of_each: dict[str, list[Any]] = {
            "marginal": [own.marginal for own in responses],
            "formula": [own.schema.formula for own in responses],
            "exog": [design and own.design.covariates.exog for own in responses],
            "exog_disp": [design and own.design.covariates.exog_disp for own in responses],
        }
        for name, each in of_each.items():
            setattr(self, name, each if len(each) > 1 else each[0])
        self.data.exog = self.exog if len(responses) == 1 else None
        self.freq_weights = design and design.weights
        self.endog = design and self.data.endog

    def __getstate__(self) -> dict[str, Any]:
        return records.store(
            specification=self._specification,
            names=self.param_names,
            n_draws=self.n_draws,
            nobs=self.nobs,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._attach(**records.restore(state))

    def _at(self, params: Any) -> tuple[Objective, Array]:
        vector = run.parameter_vector(self.param_names, params)
        return self._specification.objective(self.n_draws), vector

    @property
    def start_params(self) -> Array:
        """Where `fit` starts: the independence fit, and a rough fit of the correlation."""
        nothing_fixed = np.full(self.nparams, np.nan)
        return default_starts(self._specification.objective(), nothing_fixed, 100)[0].params

    def loglike(self, params: Any) -> float:
        """The log-likelihood at ``params``, a smooth function of them even when it is simulated.

        Parameters
        ----------
        params : array_like
            As reported, on their natural scale.

        Returns
        -------
        float

        Raises
        ------
        gcmr.exceptions.DomainError
            If the parameters are not valid.
        """
        objective, params = self._at(params)
        return objective.evaluate(params, WarmStart(), gradient=False)[0]

    def nloglike(self, params: Any) -> float:
        """Minus `loglike`."""
        return -self.loglike(params)

    def loglikeobs(self, params: Any) -> Array:
        """Each used row's log probability given the earlier rows of its group, in input order.

        The terms sum to `loglike`. Each has all the responses of its row, and its weight.
        """
        return scores.loglikeobs(self._specification, self.n_draws, self._at(params)[1])

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`, by a reverse pass."""
        objective, params = self._at(params)
        return objective.evaluate(params, WarmStart())[1]

    def score_obs(self, params: Any) -> Array:
        """The gradient of each term of `loglikeobs`: a (rows, parameters) array."""
        return scores.score_obs(self._specification, self.n_draws, self._at(params)[1])

    def hessian(self, params: Any) -> Array:
        """The Hessian of `loglike`, by differences of `score`."""
        return derivatives.hessian(*self._at(params))

    def information(self, params: Any) -> Array:
        """The observed information, minus `hessian`."""
        return -self.hessian(params)

    def hessian_factor(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Does not apply: the Hessian of dependent rows is not a weighted sum over rows."""
        raise NotApplicableError(
            "The Hessian of dependent rows is not a weighted sum over rows. Use hessian()."
        )

    def expandparams(self, params: Any) -> NoReturn:
        """Does not apply: fixed parameters stay in ``params``."""
        raise NotApplicableError(
            "Parameters held by fit(fixed=...) stay in params, so there is nothing to convert."
        )

    reduceparams = expandparams

    def predict(
        self,
        params: Any,
        exog: Any = None,
        which: str = "mean",
        transform: bool = True,
        **by_row: Any,
    ) -> Array:
        """Marginal predictions at ``params``, as an array. See :meth:`GCMRResults.predict`."""
        vector = run.parameter_vector(self.param_names, params)
        found = predict(self._specification, vector, exog, which, transform, by_row)
        return found.to_numpy(copy=True)

    def simulate(self, params: Any, nsim: int = 1, rng: Seed = None) -> pd.DataFrame:
        """Draw new responses for the used rows.

        Parameters
        ----------
        params : array_like
            As reported, on their natural scale.
        nsim : int, default 1
            How many replicates.
        rng : int or numpy.random.Generator, optional
            The seed. Without one, every call gives new draws.

        Returns
        -------
        DataFrame
            One column for each replicate. Binomial responses count successes, and censored ones
            are drawn without censoring. A joint model has a column for each response, or if there
            are several replicates, one for each of those under it.
        """
        return simulate(self._specification, self._at(params)[1], nsim, rng)

    def fit(
        self,
        start_params: Any = None,
        method: str = "bfgs",
        maxiter: int = 500,
        cov_type: str = "auto",
        cov_kwds: dict[str, Any] | None = None,
        fixed: Mapping[str, float] | None = None,
        disp: bool = False,
        *,
        estimator: str = "auto",
        reml: bool = False,
        progress: bool = True,
    ) -> GCMRResults:
        """Maximise the likelihood, and check its answer against the data.

        By default the estimates and the standard errors are the likelihood's own unless the data
        contradict them. The summary then says which remedy was used, and why.

        Parameters
        ----------
        start_params : array_like, optional
            All the parameters, on their natural scale.
        method : {"bfgs", "newton", "lbfgs", "cg", "ncg", "nm", "powell"}
            ``"newton"`` starts BFGS from the Hessian. The rest run SciPy's optimiser of that name
            first. BFGS always finishes the search.
        maxiter : int, default 500
            The most iterations in each stage of the search.
        cov_type : str, default "auto"
            ``"auto"`` chooses among the next four. ``"nonrobust"`` is the inverse observed
            information, or for a pairwise likelihood Godambe's sandwich. ``"unconditional"`` adds
            the uncertainty of the smoothness of ``s()`` curves. ``"small-sample"`` takes the
            standard errors and degrees of freedom of the mean from the restricted likelihood.
            ``"sandwich"`` gives the robust standard errors that suit the design.

            ``"cluster"``, ``"HC0"`` and ``"HAC"`` are particular sandwiches, and ``"opg"`` is the
            outer product of the predictive scores. ``"naive"``, ``"robust"`` and ``"bias_reduced"``
            give the standard errors that statsmodels' GEE gives by those names.
            ``"kenward-roger"`` adjusts the standard errors, F tests and degrees of freedom of a
            Gaussian model with ``reml=True``. The ``cov_type`` of any results can be given back.
        cov_kwds : dict, optional
            For ``"cluster"``: ``groups`` (by default the model's; two columns cluster in two
            ways). The sandwich is corrected for leverage, and its tests use t. With
            ``bias_reduced=False`` it is the plain one, times Stata's factor unless
            ``use_correction=False``; and ``bias_reduced=True`` is that of Mancl and DeRouen. Those
            use z tests. ``strata`` gives a survey's errors, with ``groups`` as its primary sampling
            units, which are then one column.
            For ``"HAC"``: ``maxlags`` (by default the rule of Newey and West), ``kernel``
            (``"bartlett"`` or ``"uniform"``) and ``use_correction`` (False).
        fixed : mapping of str to float, optional
            Parameters to hold. They stay in ``params``, have NaN errors and do not count in AIC.
        disp : bool, default False
            Whether to print how the search ended.
        estimator : {"auto", "ml", "gee"}
            ``"ml"`` maximises the likelihood. ``"gee"`` solves generalised estimating equations for
            the mean, with the model's correlation as the working one. ``"auto"`` changes to those
            where the data show that the likelihood has biased the mean, unless ``reml`` or the
            ``cov_type`` takes the model at its word.
        reml : bool, default False
            Whether to integrate the mean coefficients out by Laplace's method, which for a Gaussian
            marginal is REML. Their tests and intervals then use t and F, with Satterthwaite's
            degrees of freedom.
        progress : bool, default True
            Whether a long fit shows its progress.

        Returns
        -------
        GCMRResults
            Wrapped, so that it carries pandas labels.

        Warns
        -----
        ConvergenceWarning, BoundaryWarning, AccuracyWarning
            If the search fails, ends on a boundary, or has too much Monte Carlo error or bias.
        DriftWarning
            If the estimator has changed to GEE; or in a Gaussian model, if the correlation has
            pulled a mean coefficient far from the independent fit's.
        """
        covariance = CovarianceChoice(self._specification, cov_type, cov_kwds, self._table, reml)
        require_estimator(estimator, covariance, reml)
        model, arguments = self, (method, maxiter, fixed, reml)
        with showing_passes(progress), kept_workers():
            maximum = run.maximum_of(self._specification, start_params, *arguments)
            while covariance.kind != "nonrobust" and (
                finer := with_more_knots(model._specification, maximum)
            ):
                model, maximum = (
                    self._of(finer, self._table),
                    run.maximum_of(finer, None, *arguments),
                )
                covariance = CovarianceChoice(finer, cov_type, cov_kwds, self._table, reml)
            fit, choice = chosen_fit(maximum, estimator, covariance)
        results = model._results(fit, choice)
        if disp:
            print(f"Log-likelihood {results.llf:.4f}; {results.mle_retvals}")
        return results

    def _results(self, fit: Fit, choice: Note | None) -> GCMRResults:
        self.n_draws = fit.estimate.n_draws
        return GCMRResultsWrapper(GCMRResults(self, fit, announce(fit, choice)))

    def fit_data_cloning(
        self,
        n_clones: int = 40,
        n_iter: int = 3000,
        burn: int | None = None,
        fixed: Mapping[str, float] | None = None,
        rng: Seed = None,
        progress: bool = True,
    ) -> DataCloningResults:
        """Estimate by data cloning, for a correlation with a nugget.

        Parameters
        ----------
        n_clones : int, default 40
            Copies of the data.
        n_iter : int, default 3000
            Iterations of the sampler, including the burn-in.
        burn : int, optional
            Iterations that tune the sampler and are left out. By default a sixth.
        fixed : mapping of str to float, optional
            As for `fit`.
        rng : int or numpy.random.Generator, optional
            The seed; by default a fixed one.
        progress : bool, default True
            Whether a long run shows a progress bar.

        Returns
        -------
        DataCloningResults
        """
        return clone(self._specification, fixed, n_clones, n_iter, burn, rng, progress)


gcmr = GCMR.from_formula
