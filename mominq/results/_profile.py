"""The profiled test of Bugni, Canay and Shi: of a restriction, of the model, and inverted for a target."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array, SolverFailure
from mominq._backend.methods.best_fit import Fit, best_fit
from mominq._backend.methods.criterion import Minimum, global_minima
from mominq._backend.methods.ends import End
from mominq._backend.methods.profile import Pieces, Profile
from mominq._backend.methods.projection import Search
from mominq._backend.methods.resampling import MinimumResampling
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._checks import check_alpha, check_choice, warn
from mominq._spec.restrictions import describe_restrictions, resolve_restrictions
from mominq.exceptions import ConvergenceWarning, InputError
from mominq.results._core import ResultsCore, View, constraints_key, solving, target_key
from mominq.results._intervals import interval_frame
from mominq.results._tests import HypothesisTest

#: The statistic, the p-value, the critical value, and the minimizer of the statistic as an `End`.
_Outcome = tuple[float, float, float, End]

_METHOD = "Minimum-resampling test (Bugni, Canay and Shi, 2017)"
_CURVE_POINTS = 41


def _minima(problem: MomentProblem, fit: Fit, every: bool) -> list[Minimum]:
    minima = global_minima(problem, fit, every=every)
    if not minima:
        raise SolverFailure("the search for the smallest statistic found no point of the parameter space")
    return minima


def _test_job(view: View, alpha: float) -> _Outcome:
    minima = _minima(view.problem, view.fit, every=False)
    test = MinimumResampling(view.problem, minima)
    critical = test.critical_value(alpha)
    point = End(test.statistic, "ok" if minima[0].converged else "not_converged", minima[0].theta)
    return test.statistic, test.pvalue(), critical, view.lifted(point)


def _pieces_job(view: View, valleys: list[Minimum], alpha: float, gaps: bool, search: Search) -> Pieces:
    pieces = Profile(view.problem, view.fit, valleys, view.targets[0], alpha).invert(gaps=gaps, search=search)
    return tuple((view.lifted(low), view.lifted(high)) for low, high in pieces)


def _only_direction(constraints: Constraints) -> Array | None:
    """Return the unit vector to which all the constraints' rows are parallel, if there is one."""
    rows = np.vstack([constraints.G, constraints.F])
    if not (
        constraints.is_linear and len(rows) and np.allclose(np.abs(rows @ rows[0]), 1, rtol=0, atol=1e-14)
    ):
        return None
    return rows[0] * np.sign(rows[0, np.abs(rows[0]).argmax()])


class Profiling(ResultsCore):
    """``test_shape``, ``test_specification`` and ``conf_int_profile``."""

    def test_shape(self, R: Any, *, alpha: float = 0.05) -> HypothesisTest:
        """
        Test whether some point of the identified set satisfies a restriction.

        The restrictions given to ``fit`` are maintained.

        Parameters
        ----------
        R : str, tuple, constraint, shape or list
            The null, such as ``"x >= 0"``, ``"x1 = x2"``, ``(G, g)`` or ``mq.increasing("x")``.
        alpha : float, default 0.05
            The significance level.

        Returns
        -------
        HypothesisTest
            Its ``params`` is the point that satisfies `R` and fits best.

        Raises
        ------
        InputError
            If `R` contradicts itself, the restrictions given to ``fit``, or ``param_bounds``.

        References
        ----------
        Bugni, F. A., Canay, I. A. and Shi, X. (2017). Inference for subvectors and other functions of
        partially identified parameters in moment inequality models. Quantitative Economics 8(1), 1-38.
        """
        check_alpha(alpha)
        self._check_tail(alpha)
        stated = describe_restrictions(R, self._context.names)
        if not stated:
            raise InputError(
                f'R={R!r} restricts nothing. Give a null such as "{self._context.names[-1]} >= 0", or use '
                "test_specification() to test the model alone."
            )
        hypothesis = resolve_restrictions(R, self._context)

        key = ("test_shape", float(alpha), constraints_key(hypothesis)) if hypothesis.is_linear else None
        view = partial(self._view_under, hypothesis, R)
        return self._profiled_test(key, view, alpha, "; ".join(stated), has_hypothesis=True)

    def test_specification(self, *, alpha: float = 0.05) -> HypothesisTest:
        """
        Test whether any parameter value satisfies the moments and the restrictions given to ``fit``.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level.

        Returns
        -------
        HypothesisTest
            A rejection says that the identified set is empty. Its ``params`` is the point that fits best.
        """
        check_alpha(alpha)
        self._check_tail(alpha)
        key, view = ("test_specification", float(alpha)), partial(self._view, specification=True)
        return self._profiled_test(key, view, alpha, "the identified set is not empty")

    def conf_int_profile(
        self, target: Any = None, *, alpha: float = 0.05, search: Search = "auto", full_output: bool = False
    ) -> pd.DataFrame:
        """
        Compute confidence intervals by inverting the profiled test.

        An interval runs from the smallest to the largest value that `test_shape` accepts for
        ``target = value``. `plot_profile` shows any gaps in between.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What the intervals are for. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        search : {"auto", "eam"}
            "auto" scans the target's values and then brackets each end. "eam" locates the ends by E-A-M,
            which takes more tests but also tries values at random.
        full_output : bool, default False
            Whether to add each end's ``critical_*`` value, the ``params_*`` that attain it, and its
            ``status_*``: "ok", "at_bound", "unbounded", "empty" or "not_converged".

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        Warns
        -----
        EmptySetWarning
            If every value is rejected. The interval is NaN.
        ConvergenceWarning
            If a search failed, so that the interval may be too short.
        BoundaryWarning
            If an end is the edge of ``param_bounds``.
        SpuriousPrecisionWarning
            If the interval is short because the model barely fits.
        """
        check_alpha(alpha)
        self._check_tail(alpha)
        check_choice("search", search, Search)
        targets = self._targets(target)
        found = self._accepted_pieces(list(targets.values()), alpha, gaps=False, search=search)
        ends = [(pieces[0][0], pieces[-1][1]) for pieces in found]
        return interval_frame(self, targets, ends, alpha=alpha, full_output=full_output)

    def _profile_pieces(self, target: Target, alpha: float) -> Pieces:
        """Return every piece of the accepted set, from left to right.

        If no value is accepted there is one piece of NaN ends, whose status says why.
        """
        check_alpha(alpha)
        self._check_tail(alpha)
        return self._accepted_pieces([target], alpha, gaps=True, search="auto")[0]

    def _profile_curve(self, target: Target, alpha: float, values: Array | None = None) -> pd.DataFrame:
        """Return ``statistic`` and ``critical_value`` at each value, by default around the interval."""
        check_alpha(alpha)
        self._check_tail(alpha)
        grid = self._around_interval(target, alpha) if values is None else np.asarray(values, dtype=float)
        view = self._view(target)
        self._check_draws(view.problem)

        def compute() -> list[tuple[float, float]]:
            valleys = _minima(view.problem, view.fit, every=True)
            profile = Profile(view.problem, view.fit, valleys, view.targets[0], alpha)
            return [profile.test(float(value)) for value in grid]

        curve = pd.DataFrame(solving(compute), pd.Index(grid, name="value"), ["statistic", "critical_value"])
        return curve[np.isfinite(curve["statistic"])]

    def _around_interval(self, target: Target, alpha: float) -> Array:
        """Return a grid that shows the interval's finite ends, or else the best fit."""
        low, high = self._accepted_pieces([target], alpha, gaps=False, search="auto")[0][0]
        theta = self._context.coordinates.to_theta(self.params.to_numpy())
        shown = [value for value in (low.value, high.value, target.value(theta)) if np.isfinite(value)]
        # With no interval to go by, a change of order one in standard coordinates sets the scale.
        margin = 0.25 * np.ptp(shown) or float(np.linalg.norm(target.gradient(theta))) or 1.0
        return np.union1d(np.linspace(min(shown) - margin, max(shown) + margin, _CURVE_POINTS), shown)

    def _accepted_pieces(
        self, targets: Sequence[Target], alpha: float, *, gaps: bool, search: Search
    ) -> list[Pieces]:
        valleys = cache(partial(_minima, every=True))

        def make_job(i: int) -> Callable[[], Pieces]:
            view = self._view(targets[i])
            self._check_draws(view.problem)
            shared = solving(lambda: valleys(view.problem, view.fit))
            return partial(_pieces_job, view, shared, float(alpha), gaps, search)

        numbers = [target_key(target) for target in targets]
        keys = [None if key is None else ("profile", float(alpha), gaps, search, key) for key in numbers]
        return self._run(keys, make_job, "Profile")

    def _view_under(self, hypothesis: Constraints, R: Any) -> View:
        """Return the problem with the null imposed.

        A null about one linear target takes that target's view, so that it agrees with the interval.
        """
        direction = _only_direction(hypothesis)
        if direction is None:
            view = self._view(hypothesis=hypothesis)
        else:
            view = self._view(LinearTarget(direction))
            there = view.targets[0].gradient(view.fit.theta)
            offset = view.targets[0].value(np.zeros(len(there)))
            below, equal = (
                (np.outer(rows @ direction, there), limits - offset * rows @ direction)
                for rows, limits in ((hypothesis.G, hypothesis.g), (hypothesis.F, hypothesis.f))
            )
            hypothesis = Constraints.of(len(there), below=below, equal=equal)
        problem = view.problem.restricted(hypothesis)
        fit = solving(lambda: best_fit(problem))
        if fit is None:
            self._contradiction(self._options.restrictions, R)
        return View(problem, fit, lift=view.lift)

    def _profiled_test(
        self,
        key: Hashable | None,
        view: Callable[[], View],
        alpha: float,
        null: str,
        has_hypothesis: bool = False,
    ) -> HypothesisTest:
        def make_job(_: int) -> Callable[[], _Outcome]:
            chosen = view()
            self._check_draws(chosen.problem)
            return partial(_test_job, chosen, float(alpha))

        statistic, pvalue, critical, point = self._run([key], make_job, "Test")[0]
        assert point.theta is not None
        notes = []
        if maintained := describe_restrictions(self._options.restrictions, self._context.names):
            notes.append(f"The restrictions given to fit are maintained: {'; '.join(maintained)}.")
        if has_hypothesis and statistic > critical and self.relaxation > 0:
            notes.append(
                f"Even without the null, the best point violates a moment by {self.relaxation:.2f} standard "
                "errors. test_specification() tells whether the model itself is at fault."
            )
        if point.status == "not_converged":
            notes.append(
                "The search for the smallest statistic did not converge, so the p-value may be too small. "
                "Try start_params, param_scale or tighter param_bounds."
            )
            warn(notes[-1], ConvergenceWarning)
        params = self._labelled(point.theta)
        return HypothesisTest(statistic, pvalue, critical, params, float(alpha), null, _METHOD, tuple(notes))
