"""What all models share: statsmodels' base class, the parameter box and ``fit``."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from statsmodels.base.model import Model

from mominq._backend.arrays import Array
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.space import ParameterSpace
from mominq._checks import check_count, check_limit, resolve_seed
from mominq._running import check_running_options
from mominq._spec.context import Context
from mominq._spec.param_space import resolve_bounds, resolve_scale
from mominq.exceptions import InputError, NotAvailableError
from mominq.formula._design import Design
from mominq.results._fitted import Fitted
from mominq.results._results import MomentResults, MomentResultsWrapper
from mominq.results._source import Description, FitOptions, Recipe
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
        # Saying that there is no constant spares statsmodels a rank computation that nothing here uses.
        super().__init__(
            np.zeros(sampling.nobs) if endog is None else endog, exog, missing="none", hasconst=False
        )
        scale = resolve_scale(param_scale, names)
        if scale is not None or coordinates is None:
            coordinates = Coordinates.scaled(np.ones(len(names)) if scale is None else scale)
        self.param_names = list(names)
        self.nobs = sampling.nobs
        self._sampling = sampling
        self._recipe = recipe
        self._param_box = resolve_bounds(param_bounds, names)
        lower, upper, self._oblique_sides = coordinates.box(*self._param_box)
        self._limits = lower, upper
        self._context = Context(self.param_names, coordinates, design, lower, upper)

    @classmethod
    def from_formula(cls, *args: Any, **kwargs: Any) -> Any:
        """Not available: this model's moments are not given by a formula."""
        raise NotAvailableError(
            f"{cls.__name__} takes its moments directly, not a formula. For formulas see interval_ols, "
            "interval_iv, entry_game and conditional_moment in mominq.formula.api."
        )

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
        n_boot: int = 1999,
        rng: int | np.random.Generator | None = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        use_correction: bool = True,
    ) -> MomentResultsWrapper:
        """
        Estimate the identified set. Intervals and tests are computed later, when asked for.

        Parameters
        ----------
        restrictions : str, tuple, constraint, shape or list, optional
            What is assumed about the parameters, such as ``"x >= 0"`` or ``mq.increasing("x")``.
        n_boot : int, default 1999
            The number of bootstrap draws.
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

        Returns
        -------
        MomentResults
            The estimated set, with methods for intervals, tests, tables and plots.

        Raises
        ------
        InputError
            If the restrictions contradict each other.
        """
        check_count("n_boot", n_boot, _FEWEST_DRAWS)
        check_limit("draws", n_boot, "Lower n_boot.")
        check_running_options(n_jobs, progress)
        if not isinstance(use_correction, bool | np.bool_):
            raise InputError(f"use_correction={use_correction!r} must be True or False.")
        seed = resolve_seed(rng)
        options = FitOptions(restrictions, int(n_boot), seed, n_jobs, progress, bool(use_correction))
        return MomentResultsWrapper(MomentResults(Store.of(self._fitted(self, options))))
