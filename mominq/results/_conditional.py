"""The tests of Chernozhukov, Newey and Santos, and the intervals that invert them."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import astuple
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.methods.ends import End
from mominq._backend.methods.gmm import Gmm
from mominq._backend.methods.gmm_search import NEGLIGIBLE, Minimum
from mominq._backend.methods.projection import Search
from mominq._backend.methods.shape_profile import Pieces, ShapeProfile
from mominq._backend.methods.shape_test import ShapeTest, ShapeTuning
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.targets import Target
from mominq._checks import check_alpha, check_choice, check_limit, check_nonnegative, warn
from mominq._spec.restrictions import describe_restrictions, resolve_restrictions
from mominq.exceptions import ConvergenceWarning, InputError, NotAvailableError, WeakInstrumentWarning
from mominq.results._core import constraints_key, solving, target_key
from mominq.results._gmm import GmmEstimates
from mominq.results._intervals import interval_frame
from mominq.results._reporting import Method
from mominq.results._tests import HypothesisTest

Slack = float | Literal["auto"]

#: The statistic, the p-value, the critical value, r, τ, and the minimizer of the statistic as an `End`.
_Outcome = tuple[float, float, float, float, float, End]


def _test_job(
    gmm: Gmm, space: ParameterSpace, minima: list[Minimum], tuning: ShapeTuning, alpha: float
) -> _Outcome:
    test = ShapeTest(gmm, space, minima, tuning)
    point = End(test.statistic, "ok" if test.best.converged else "not_converged", test.best.theta)
    critical = test.critical_value(alpha)
    return test.statistic, test.pvalue(), critical, test.constraint_slack, test.set_slack, point


class ConditionalResults(GmmEstimates):
    """
    The results of a `ConditionalMomentModel`.

    Attributes
    ----------
    params : Series
        The two-step GMM estimate under the restrictions; one of many under partial identification.
    bounds : DataFrame
        Each parameter's range over the points that fit as well as `params`. In a quantile or nonlinear
        model that is not identified, it comes from local searches and can be too narrow.
    bse, tvalues, pvalues : Series
        Only where the model is identified and unrestricted.
    relaxation : float
        The largest moment at `params`, in standard errors.
    nobs : int
        The number of rows used.
    """

    def test_shape(
        self,
        R: Any,
        *,
        alpha: float = 0.05,
        recenter: bool | None = None,
        constraint_slack: Slack = "auto",
        set_slack: Slack = 0,
    ) -> HypothesisTest:
        """
        Test whether some point of the identified set satisfies a restriction.

        The null also includes the restrictions given to ``fit``.

        Parameters
        ----------
        R : str, tuple, constraint, shape or list
            The null, such as ``mq.decreasing("x")``, ``"w >= 0"`` or a ``NonlinearConstraint``.
        alpha : float, default 0.05
            The significance level.
        recenter : bool, optional
            Whether to subtract the unrestricted criterion from the restricted one. The default does so
            when the model is identified and its instruments are not weak.
        constraint_slack : "auto" or float
            The paper's r, in standard errors: an inequality this near its limit counts as binding.
            ``np.inf`` is always valid. "auto" is the 95% quantile of the inequalities' largest error, and
            infinite for those that have no standard error. For such a one, a number is in units of
            ``1 / sqrt(nobs)`` in standard coordinates.
        set_slack : float or "auto", default 0
            The paper's τ, in the units of the statistic: the bootstrap runs at points that fit within this
            of the best. 0 is always valid; "auto", the paper's iterative rule, can add power under partial
            identification.

        Returns
        -------
        HypothesisTest
            Its ``params`` is the GMM estimate under the null.

        Raises
        ------
        InputError
            If `R` contradicts itself, the restrictions given to ``fit``, or ``param_bounds``.
        """
        tuning = self._tuning(alpha, recenter, constraint_slack, set_slack)
        stated = describe_restrictions(R, self._context.names)
        if not stated:
            raise InputError(
                f'R={R!r} restricts nothing. Give a null such as "{self._context.names[-1]} >= 0", or use '
                "test_specification() to test the model alone."
            )
        hypothesis = resolve_restrictions(R, self._context)
        space = self._space.restricted(hypothesis)

        def minima() -> list[Minimum]:
            starts, least = [mode.theta for mode in self._modes], self._modes[0].value
            found = solving(lambda: self._gmm.minima(space, starts, enough=least))
            if not found:
                self._contradiction(self._options.restrictions, R)
            return found

        key = constraints_key(hypothesis) if hypothesis.is_linear else None
        return self._gmm_test(key, space, minima, tuning, alpha, "; ".join(stated))

    def test_specification(
        self,
        *,
        alpha: float = 0.05,
        recenter: bool | None = None,
        constraint_slack: Slack = "auto",
        set_slack: Slack = 0,
    ) -> HypothesisTest:
        """
        Test whether any parameter value satisfies the moments and the restrictions given to ``fit``.

        With no restriction this is Hansen's test, and the statistic is the root of his J. With fewer than
        20 rows or clusters for each moment, it has the weights of two-stage least squares instead.

        Parameters
        ----------
        alpha, constraint_slack, set_slack
            As in `test_shape`.
        recenter : bool, optional
            The default is False. True tests only the restrictions given to ``fit``, not the moments.

        Returns
        -------
        HypothesisTest
            A rejection says that the identified set is empty.
        """
        tuning = self._tuning(alpha, False if recenter is None else recenter, constraint_slack, set_slack)
        null = "the restrictions given to fit hold" if tuning.recenter else "the identified set is not empty"
        return self._gmm_test("specification", self._space, lambda: self._modes, tuning, alpha, null)

    def conf_int_profile(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        recenter: bool | None = None,
        constraint_slack: Slack = "auto",
        set_slack: Slack = 0,
        search: Search = "auto",
        full_output: bool = False,
    ) -> pd.DataFrame:
        """
        Compute confidence intervals under the restrictions given to ``fit``, by inverting `test_shape`.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What the intervals are for, such as ``mq.value_at({"x": 1})``. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        recenter, constraint_slack, set_slack
            As in `test_shape`.
        search : {"auto"}
            This model has one search, which scans the target's values and then brackets each end.
        full_output : bool, default False
            Whether to add each end's ``critical_*`` value, the ``params_*`` that attain it, and its
            ``status_*``: "ok", "at_bound", "unbounded", "empty" or "not_converged".

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        Warns
        -----
        EmptySetWarning, ConvergenceWarning, BoundaryWarning, SpuriousPrecisionWarning
            If every value is rejected, a search failed, an end is the edge of ``param_bounds``, or the
            interval is short because the model barely fits.
        """
        tuning = self._tuning(alpha, recenter, constraint_slack, set_slack)
        check_choice("search", search, Search)
        if search != "auto":
            raise NotAvailableError(
                f'This model\'s profile has no search="{search}". Leave it out, or use '
                f'conf_int_projection(search="{search}").'
            )
        targets = self._targets(target)
        found = self._accepted_pieces(list(targets.values()), alpha, gaps=False, tuning=tuning)
        ends = [(pieces[0][0], pieces[-1][1]) for pieces in found]
        return interval_frame(self, targets, ends, alpha=alpha, full_output=full_output)

    def _automatic_method(self, target: object = None) -> tuple[Method, str]:
        return "profile", ""

    def _fit_rows(self) -> list[tuple[str, str]]:
        if self._modes[0].value <= NEGLIGIBLE:
            return [("Fit", "the estimate satisfies all sample moments")]
        test = self.test_specification()
        pvalue = "below 0.001" if test.pvalue < 0.001 else f"{test.pvalue:.3f}"
        return [("Fit", f"GMM criterion {test.statistic:.3g}; the specification test has p-value {pvalue}")]

    def _accepted_pieces(
        self,
        targets: Sequence[Target],
        alpha: float,
        *,
        gaps: bool,
        search: Search = "auto",
        tuning: ShapeTuning | None = None,
    ) -> list[Pieces]:
        chosen = tuning or self._tuning(alpha)

        def make_job(i: int) -> Callable[[], Pieces]:
            profile = ShapeProfile(self._gmm, self._space, self._modes, targets[i])
            return partial(profile.accepted, chosen, float(alpha), gaps=gaps)

        numbers = [target_key(target) for target in targets]
        keys = [
            None if key is None else ("gmm profile", float(alpha), gaps, astuple(chosen), key)
            for key in numbers
        ]
        return self._run(keys, make_job, "Profile")

    def _profile_curve(self, target: Target, alpha: float, values: Array | None = None) -> pd.DataFrame:
        tuning = self._tuning(alpha)
        grid = self._around_interval(target, alpha) if values is None else np.asarray(values, dtype=float)
        profile = ShapeProfile(self._gmm, self._space, self._modes, target)
        rows = solving(lambda: [profile.test(float(value), tuning, alpha) for value in grid])
        curve = pd.DataFrame(rows, pd.Index(grid, name="value"), ["statistic", "critical_value"])
        return curve[np.isfinite(curve["statistic"])]

    def _tuning(
        self,
        alpha: float,
        recenter: bool | None = None,
        constraint_slack: Slack = "auto",
        set_slack: Slack = 0,
    ) -> ShapeTuning:
        """Check a test's options, and choose the statistic."""
        check_alpha(alpha)
        self._check_tail(alpha)
        gmm = self._gmm
        size = self._options.n_boot * max(gmm.slope.shape)
        check_limit("numbers in one array", 8 * size, "Lower n_boot, or use fewer instruments.")
        r, tau = _slack("constraint_slack", constraint_slack, False), _slack("set_slack", set_slack, True)
        if recenter is None:
            return ShapeTuning(tau == 0 and gmm.is_identified and not gmm.is_weak, r, tau)
        if not isinstance(recenter, bool | np.bool_):
            raise InputError(f"recenter={recenter!r} must be True, False, or None to let the data decide.")
        if recenter and gmm.flat_moves_residuals:
            if gmm.n_overidentifying:
                raise NotAvailableError(
                    "recenter=True needs the residuals to be identified, and here they change over the "
                    "identified set. Leave it out, or write recenter=False."
                )
            # The unrestricted criterion and its draws are all 0, so there is nothing to subtract.
            return ShapeTuning(False, r, tau)
        if recenter and tau != 0:
            raise InputError(
                f"set_slack={set_slack!r} has no part in the recentred test, whose draws are taken at the "
                "unrestricted estimate. Leave out set_slack or recenter."
            )
        if recenter and gmm.is_identified and gmm.is_weak:
            warn(
                f"{self._weakness} With recenter=True, intervals may be far too short.", WeakInstrumentWarning
            )
        return ShapeTuning(bool(recenter), r, tau)

    def _gmm_test(
        self,
        key: Hashable | None,
        space: ParameterSpace,
        minima: Callable[[], list[Minimum]],
        tuning: ShapeTuning,
        alpha: float,
        null: str,
    ) -> HypothesisTest:
        def make_job(_: int) -> Callable[[], _Outcome]:
            return partial(_test_job, self._gmm, space, minima(), tuning, float(alpha))

        key = None if key is None else ("gmm test", float(alpha), astuple(tuning), key)
        statistic, pvalue, critical, r, tau, point = self._run([key], make_job, "Test")[0]
        assert point.theta is not None
        notes = []
        if maintained := self._stated_restrictions():
            notes.append(f"The null includes the restrictions given to fit: {maintained}.")
        if len(space.faces()[1]) or not all(row.is_equality for row in space.constraints.smooth):
            notes.append(f"Inequalities within {r:.3g} standard errors of their limit count as binding.")
        if tuning.set_slack != 0:
            notes.append(f"The bootstrap ran at points whose criterion is within {tau:.3g} of the least.")
        if point.status == "not_converged":
            notes.append(
                "The search for the smallest statistic did not converge, so the p-value may be too small. "
                "Try other start_params, param_scale or tighter param_bounds."
            )
            warn(notes[-1], ConvergenceWarning)
        method = (
            f"{'Recentred GMM' if tuning.recenter else 'GMM'} test (Chernozhukov, Newey and Santos, 2023)"
        )
        params = self._labelled(point.theta)
        return HypothesisTest(statistic, pvalue, critical, params, float(alpha), null, method, tuple(notes))


def _slack(argument: str, value: object, finite: bool) -> float | None:
    if isinstance(value, str):
        check_choice(argument, value, ("auto",))
        return None
    check_nonnegative(argument, value, finite=finite)
    return float(value)  # type: ignore[arg-type]
