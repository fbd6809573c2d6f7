"""Calibrated projection."""

from collections.abc import Callable, Hashable
from dataclasses import astuple
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.methods.critical import Calibration, Tuning
from mominq._backend.methods.ends import End
from mominq._backend.methods.projection import Search, upper_end
from mominq._backend.methods.selection import Gms
from mominq._backend.problems.targets import Target
from mominq._checks import check_alpha, check_choice, check_nonnegative
from mominq._spec.targets import resolve_params
from mominq.exceptions import InputError
from mominq.results._core import ResultsCore, View, solving, target_key
from mominq.results._intervals import Alternative, interval_frame

_SIGNS = {"two-sided": (-1, 1), "larger": (-1,), "smaller": (1,)}


def projection_tuning(
    alpha: float,
    calibrate: bool = True,
    alternative: Alternative = "two-sided",
    gms: Gms = "hard",
    kappa: float | None = None,
    rho: float | None = None,
) -> Tuning:
    """Check the options that define the critical level."""
    check_alpha(alpha)
    check_choice("alternative", alternative, Alternative)
    check_choice("gms", gms, Gms)
    if kappa is not None:
        check_nonnegative("kappa", kappa, strict=True)
    if rho is not None:
        check_nonnegative("rho", rho)
    if not calibrate and rho:
        raise InputError(f"calibrate=False means rho=0, but rho={rho!r} was given. Leave one of them out.")
    return Tuning(
        float(alpha),
        alternative != "two-sided",
        gms,
        None if kappa is None else float(kappa),
        0.0 if not calibrate else None if rho is None else float(rho),
    )


def _signed(view: View, sign: int) -> list[Target]:
    return [target if sign > 0 else target.negated() for target in view.targets]


def _end_job(view: View, position: int, sign: int, tuning: Tuning, search: Search) -> End:
    targets = _signed(view, sign)
    end = view.lifted(
        upper_end(view.problem, view.fit, targets[position], tuning, jointly=targets, search=search)
    )
    return end if sign > 0 else end.negated()


class Projection(ResultsCore):
    """``conf_int_projection``, and both sides of the inequality that defines it."""

    def conf_int_projection(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        calibrate: bool = True,
        alternative: Alternative = "two-sided",
        joint: bool = False,
        gms: Gms = "hard",
        kappa: float | None = None,
        rho: float | None = None,
        search: Search = "auto",
        full_output: bool = False,
    ) -> pd.DataFrame:
        """
        Compute confidence intervals by calibrated projection.

        The interval is the range of the target over the parameter values at which
        ``studentized_moments(params).max() <= critical_level(params, target)``.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What the intervals are for. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        calibrate : bool, default True
            If False, project the Andrews-Soares set for the whole parameter vector, which is wider.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" gives a lower bound only, and "smaller" an upper bound only.
        joint : bool, default False
            Whether the intervals should cover all the targets at once.
        gms : {"hard", "smooth"}
            Whether slack inequalities are dropped, or shifted in proportion to their slack.
        kappa : float, optional
            How many standard errors count as slack. The default is ``sqrt(log(n))``, for n clusters.
        rho : float, optional
            How far the bootstrap may move the other parameters, in units of ``1 / sqrt(nobs)`` in
            standard coordinates. The default is the paper's rule. Smaller is more conservative.
        search : {"auto", "eam"}
            "auto" follows the critical level directly, and falls back on E-A-M when that does not settle.
        full_output : bool, default False
            Whether to add each end's ``critical_*`` level, the ``params_*`` that attain it, and its
            ``status_*``: "ok", "at_bound", "unbounded", "empty" or "not_converged".

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        Warns
        -----
        EmptySetWarning
            If the model is rejected at this level. The interval is NaN.
        ConvergenceWarning
            If a search failed, so that the interval may be too short.
        BoundaryWarning
            If an end is the edge of ``param_bounds``.
        SpuriousPrecisionWarning
            If the interval is short because the model barely fits.

        References
        ----------
        Kaido, H., Molinari, F. and Stoye, J. (2019). Confidence intervals for projections of partially
        identified parameters. Econometrica 87(4), 1397-1432.
        """
        tuning = projection_tuning(alpha, calibrate, alternative, gms, kappa, rho)
        check_choice("search", search, Search)
        self._check_tail(alpha)
        targets = self._targets(target)
        listed = list(targets.values())
        wanted = [(i, sign) for i in range(len(listed)) for sign in _SIGNS[alternative]]
        views: dict[int, View] = {}

        def question(i: int) -> tuple[list[Target], int]:
            return (listed, i) if joint else ([listed[i]], 0)

        def key(i: int, sign: int) -> Hashable | None:
            together, position = question(i)
            numbers = target_key(*together)
            return (
                None if numbers is None else ("projection", astuple(tuning), search, numbers, position, sign)
            )

        def make_job(number: int) -> Callable[[], End]:
            i, sign = wanted[number]
            together, position = question(i)
            if i - position not in views:
                views[i - position] = self._view(*together)
            self._check_draws(views[i - position].problem)
            return partial(_end_job, views[i - position], position, sign, tuning, search)

        found = dict(
            zip(wanted, self._run([key(*end) for end in wanted], make_job, "Projection"), strict=True)
        )
        ends = [(found.get((i, -1)), found.get((i, 1))) for i in range(len(listed))]
        return interval_frame(self, targets, ends, alpha=alpha, full_output=full_output)

    def studentized_moments(self, params: Any, target: Any = None) -> Array:
        """
        Compute each moment's sample mean in standard errors.

        Parameters
        ----------
        params : array_like, dict or Series
            A parameter value.
        target : str, array_like, callable, feature, list or dict, optional
            Models with unconditional moments choose them to suit the target. Give it to see the moments
            behind that target's interval; other models ignore it.

        Returns
        -------
        ndarray
            The inequalities, the equalities, and then the equalities again with the opposite sign, so that
            only positive values are violations. A moment with no variance is -inf if it holds, else inf.
        """
        view = self._view(*(() if target is None else self._targets(target).values()))
        return view.problem.declared_studentized(view.reduced(resolve_params(params, self._context)))

    def critical_level(
        self,
        params: Any,
        target: Any,
        *,
        alpha: float = 0.05,
        calibrate: bool = True,
        alternative: Alternative = "two-sided",
        joint: bool = False,
        gms: Gms = "hard",
        kappa: float | None = None,
        rho: float | None = None,
    ) -> float:
        """
        Compute the level that the studentized moments may reach at a parameter value.

        Parameters
        ----------
        params : array_like, dict or Series
            A parameter value.
        target : str, array_like, callable, feature, list or dict
            What the interval is for. Several targets need ``joint=True``.
        alpha, calibrate, alternative, joint, gms, kappa, rho
            As in `conf_int_projection`.

        Returns
        -------
        float
            The critical level, at least 0.
        """
        tuning = projection_tuning(alpha, calibrate, alternative, gms, kappa, rho)
        self._check_tail(alpha)
        targets = self._targets(target)
        if len(targets) > 1 and calibrate and not joint:
            raise InputError(
                f"Each of these {len(targets)} targets has its own critical level. Give one target, or "
                "joint=True for the level that covers them all."
            )
        view = self._view(*targets.values())
        self._check_draws(view.problem)
        calibration = Calibration(view.problem, _signed(view, _SIGNS[alternative][-1]), tuning)
        theta = view.reduced(np.asarray(resolve_params(params, self._context)))
        return solving(lambda: calibration.level(theta))
