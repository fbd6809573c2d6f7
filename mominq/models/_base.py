"""What all models share: statsmodels' base class, the parameter box and ``fit``."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from mominq._backend.arrays import Array
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_choice, check_count, check_flag, check_limit, resolve_seed
from mominq._running import check_running_options
from mominq._spec.context import Context
from mominq._spec.param_space import resolve_bounds, resolve_scale
from mominq._spec.targets import resolve_params
from mominq._spec.values import brief
from mominq.exceptions import InputError, NotAvailableError
from mominq.formula._design import Design
from mominq.formula._selection import ModelData
from mominq.results._fitted import Fitted
from mominq.results._results import MomentResults, MomentResultsWrapper
from mominq.results._source import Description, FitOptions, Recipe, Scheme
from mominq.results._store import Store

# With fewer draws than this, even the largest is below the 95% quantile too often.
_FEWEST_DRAWS = 19


class MomentModel(Model, ABC):
    """
    Base of mominq's models. A subclass describes its moments and nothing else.

    Parameters
    ----------
    names, sampling, recipe
        The parameters' names, the sampling design, and how to build the model again.
    coordinates
        The model's standard coordinates; by default the user's own units. `param_scale` overrides them.
    param_bounds, param_scale
        As the user gave them.
    design
        The right-hand side that gives the fitted function, if there is one.
    endog, exog
        What statsmodels' attributes of those names should hold.
    """

    #: How the model answers each kind of question, once it has the options of ``fit``.
    _fitted: type[Fitted] = Fitted
    #: Reasons to distrust every interval and test, which each of them repeats.
    _doubts: tuple[str, ...] = ()
    _usual_draws = 1999
    #: None for a model that was not built from one.
    formula: str | list[str] | None = None
    #: A formula's data, and the positions of the rows that are used.
    _table: tuple[Any, Array] | None = None

    def __init__(
        self,
        names: list[str],
        sampling: Sampling,
        recipe: Recipe,
        *,
        coordinates: Coordinates | None = None,
        param_bounds: Any = None,
        param_scale: Any = None,
        design: Design | None = None,
        endog: Any = None,
        exog: Any = None,
    ) -> None:
        check_limit("parameters", len(names), "Use a smaller model.")
        # Saying that there is no constant spares statsmodels a rank computation. It is counted below.
        super().__init__(
            np.zeros(sampling.nobs) if endog is None else endog, exog, missing="none", hasconst=False
        )
        scale = resolve_scale(param_scale, names)
        if scale is not None or coordinates is None:
            coordinates = Coordinates.scaled(np.ones(len(names)) if scale is None else scale)
        self.param_names = list(names)
        self.nobs: Any = sampling.nobs if sampling.size.is_known else None
        self._sampling = sampling
        self._recipe = recipe
        self._param_box = resolve_bounds(param_bounds, names)
        lower, upper, self._oblique_sides = coordinates.box(*self._param_box)
        self._limits = lower, upper
        self._context = Context(
            self.param_names,
            coordinates,
            design,
            lower,
            upper,
            sampling if sampling.has_rows else None,
            self._used_data,
        )
        self.data.xnames = list(names if design is None else design.names)
        self._count_constant(design is not None and design.has_constant)

    def _count_constant(self, has_constant: bool) -> None:
        self.k_constant = self.data.k_constant = int(has_constant)
        self.df_model = float(len(self.param_names) - self.k_constant)
        self.df_resid = np.nan if self.nobs is None else float(self.nobs - len(self.param_names))

    def _used_data(self) -> Any:
        """Return the data, on the rows that are used, for a function that is to be averaged over them."""
        if self._table is not None:
            return self._table[0].iloc[self._table[1]]
        if (design := self._context.design) is not None:
            return pd.DataFrame(design.matrix, design.sample.index, design.names)
        return self._recipe.arguments.get("data", self._recipe.arguments.get("data_moments"))

    def _remember(self, formula: str | list[str] | None, read: ModelData | None) -> None:
        """Keep a formula and its data where statsmodels does."""
        if read is not None and read.frame is not None:
            self.formula, self.data.frame, self._table = formula, read.frame, (read.table, read.rows)

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> Any:
        """Not available: this model's moments are not given by a formula."""
        raise NotAvailableError(
            f"{cls.__name__} takes its moments directly, not a formula. For formulas see interval_ols, "
            "interval_iv, interval_quantreg, entry_game and conditional_moment in mominq.formula.api."
        )

    def predict(self, params: Any, exog: Any = None) -> Any:
        """
        Evaluate the regression function at given parameters.

        Parameters
        ----------
        params : array_like, dict or Series
            A value for every parameter.
        exog : array_like, DataFrame or dict, optional
            The formula's variables, or a matrix with the columns of ``exog_names``. The default is the
            sample.

        Returns
        -------
        ndarray
            One value for each row.
        """
        design = self._context.require_design("predict")
        coefficients = self._context.coordinates.to_params(resolve_params(params, self._context))
        return design.matrix_at(exog) @ coefficients[: len(design.names)]

    def _residuals(self, params: Array) -> pd.Series | pd.DataFrame:
        """Return the outcome less its fit, for a model that may identify a point."""
        fitted = self.predict(params)
        outcome = np.reshape(self.endog, (len(fitted), -1))[:, 0]
        return pd.Series(outcome - fitted, self._context.require_design("resid").sample.index)

    @abstractmethod
    def _problem(self, bootstrap: Bootstrap) -> MomentProblem:
        """Return the moments, in standard coordinates."""

    @abstractmethod
    def _describe(self) -> Description:
        """Return the model in words."""

    @abstractmethod
    def _moment_names(self) -> list[str]:
        """Name each moment that `_problem` declares, in order."""

    def _supports(self, theta: Array) -> Array | None:
        """Return the `supports` of each declared moment, if some may rest on few of the rows."""
        return None

    def _space(self, *, center: Array | None = None, reach: Array | float = 10.0) -> ParameterSpace:
        """Return the user's box in standard coordinates. Where it is open, searches begin within `reach`."""
        lower, upper = self._context.lower, self._context.upper
        return ParameterSpace.of(
            len(self.param_names), lower, upper, self._oblique_sides, center=center, reach=reach
        )

    def fit(
        self,
        *,
        restrictions: Any = None,
        n_boot: int | None = None,
        bootstrap: Scheme = "multiplier",
        rng: int | np.random.Generator | None = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        use_correction: bool = True,
        disp: bool | None = None,
        **refused: Any,
    ) -> MomentResultsWrapper:
        """
        Estimate the identified set. Intervals and tests are computed later, when asked for.

        Parameters
        ----------
        restrictions : str, tuple, constraint, shape or list, optional
            What is assumed about the parameters, such as ``"x >= 0"`` or ``mq.increasing("x")``.
        n_boot : int, optional
            The number of bootstrap draws. The default is 1,999, and for `IntersectionBounds` with ``given``
            9,999.
        bootstrap : {"multiplier", "rows"}
            Whether projection, profiles and tests draw normal multipliers, or resample the rows or clusters.
            The two agree in large samples. "rows" is slower, and has more simulation error.
        rng : int, Generator or None, default 0
            The seed of the draws. The default gives the same table on every run; None draws a fresh seed.
        n_jobs : int, default 1
            The number of joblib workers, or -1 for all cores. Results do not depend on it.
        progress : bool, optional
            Whether to show a progress bar. By default long runs show one in terminals and notebooks.
        use_correction : bool, default True
            Whether to allow for few rows or clusters behind a target, by Student's t, and in a
            `ConditionalMomentModel` for middling or many instruments. False gives the papers' large-sample
            critical values there too, with a warning.
        disp : bool, optional
            As in statsmodels, 0 keeps the fit quiet: it is the same as ``progress=False``.
        **refused
            statsmodels' ``cov_type``, ``cov_kwds`` and ``use_t`` get an error that says what to write.

        Returns
        -------
        MomentResults
            The estimated set, with methods for intervals, tests, tables and plots.

        Raises
        ------
        InputError
            If the restrictions contradict each other.
        """
        _refuse(refused)
        progress = False if progress is None and disp is not None and not disp else progress
        n_boot = self._usual_draws if n_boot is None else n_boot
        check_count("n_boot", n_boot, _FEWEST_DRAWS)
        check_limit("draws", n_boot, "Lower n_boot.")
        check_choice("bootstrap", bootstrap, Scheme)
        check_running_options(n_jobs, progress)
        check_flag("use_correction", use_correction)
        seed = resolve_seed(rng)
        options = FitOptions(
            restrictions, int(n_boot), seed, n_jobs, progress, bool(use_correction), bootstrap
        )
        return MomentResultsWrapper(MomentResults(Store.of(self._fitted(self, options))))


def _refuse(options: dict[str, Any]) -> None:
    for name, value in options.items():
        if name == "use_t":
            raise InputError("fit takes no use_t. With use_correction=True, it takes Student's t where due.")
        if name not in ("cov_type", "cov_kwds"):
            raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
        raise InputError(
            f"fit takes no {name}={brief(value)}: every variance is robust to heteroskedasticity. For "
            'clusters, give groups to the model, as in smf.interval_ols(formula, data, groups="state").fit().'
        )
