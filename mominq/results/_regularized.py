"""The regularized support function: intervals for affine models from linear and quadratic programs alone."""

from collections.abc import Callable, Hashable
from dataclasses import astuple, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mominq._backend.methods.ends import End
from mominq._backend.methods.joint_region import bonferroni_critical
from mominq._backend.methods.regularized import (
    UNBOUNDED,
    Bound,
    Tuning,
    attaining,
    both_bounds,
    lower_bound,
    two_sided_critical,
)
from mominq._backend.methods.sample_set import SampleSet
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._checks import check_alpha, check_choice, check_nonnegative
from mominq._spec.targets import resolve_target
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._affine import AffineView, affine_view, is_rejected, linear_targets, warn_irregular
from mominq.results._core import ResultsCore, solving, target_key
from mominq.results._intervals import Alternative, Cover, Ends, interval_frame
from mominq.results._polygon import Polygon
from mominq.results._polygon_regions import Critical, joint_region, solution_region

#: The lower bounds on a target and on minus the target, and the width between them.
_Pair = tuple[Bound, Bound, float]


def _bounds_job(view: AffineView, tuning: Tuning, alternative: Alternative) -> tuple[Any, ...]:
    """Return a `_Pair` in plain tuples, which is how finished work is kept."""
    polyhedron, (target,) = SampleSet(view.problem), view.targets
    lower, upper, width = UNBOUNDED, UNBOUNDED, np.inf
    if alternative == "larger":
        lower = lower_bound(polyhedron, target, tuning)[0]
    elif alternative == "smaller":
        upper = lower_bound(polyhedron, target.negated(), tuning)[0]
    else:
        lower, upper, width = both_bounds(polyhedron, target, tuning)
    return *((view.lifted(bound.estimate), *bound[1:]) for bound in (lower, upper)), float(width)


def _tuning(uniform: bool, mu: float | None, k: float | None) -> Tuning:
    if not isinstance(uniform, bool | np.bool_):
        raise InputError(f"uniform={uniform!r} must be True or False.")
    for name, value in (("mu", mu), ("k", k)):
        if value is not None:
            check_nonnegative(name, value, strict=True)
    if mu is not None and k is not None and k < mu:
        raise InputError(f"k={k!r} must be at least mu={mu!r}. Give one of them, and the other follows.")
    return Tuning(bool(uniform), *(None if value is None else float(value) for value in (mu, k)))


class Regularized(ResultsCore):
    """``conf_int_regularized`` and ``solution_set``."""

    def conf_int_regularized(
        self,
        target: Any = None,
        *,
        alpha: float = 0.05,
        uniform: bool = True,
        cover: Cover = "parameter",
        alternative: Alternative = "two-sided",
        mu: float | None = None,
        k: float | None = None,
        full_output: bool = False,
    ) -> pd.DataFrame:
        """
        Compute confidence intervals from the regularized support function, with no search or bootstrap.

        The moments, the restrictions and the targets must all be linear in the parameters.

        Parameters
        ----------
        target : str, array_like, feature, list or dict, optional
            What the intervals are for. The default is every parameter.
        alpha : float, default 0.05
            One minus the confidence level.
        uniform : bool, default True
            Whether to use the outer estimator, which keeps its level near a flat face of the identified
            set. The inner one is faster and shorter, but covers too rarely near such a face.
        cover : {"parameter", "set"}
            Cover the true value, or its whole identified range. A one-sided bound does both.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" gives a lower bound only, and "smaller" an upper bound only.
        mu, k : float, optional
            The weight of the penalty, and the larger weight at which the inner estimator measures its bias,
            in standard coordinates. The defaults are ``s * sqrt(log(log(n)) / n)`` and
            ``s * sqrt(log(n) / n)``, where s measures the noise in the binding moments. If one is given,
            the other keeps its ratio to it.
        full_output : bool, default False
            Whether to add, for each end, its ``critical_*`` value, the ``params_*`` nearest to the solution
            that attain it, its ``status_*``, the bias-corrected ``estimate_*`` with its ``se_*``, the
            penalty ``mu_*``, and whether the regularity check passed, ``regular_*``.

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``.

        Raises
        ------
        NotAvailableError
            If a moment, a restriction or a target is not linear.

        Warns
        -----
        RegularityWarning
            If the sample is at odds with the method's assumptions, so that the interval may be too short,
            or if no point satisfies all sample moments, so that it is NaN. Use `conf_int_projection`.
        EmptySetWarning
            If, besides, the model is rejected at this level.
        BoundaryWarning
            If an end is the edge of ``param_bounds``.

        References
        ----------
        Gafarov, B. (2023). Simple subvector inference on sharp identified set in affine models.
        """
        check_alpha(alpha)
        check_choice("cover", cover, Cover)
        check_choice("alternative", alternative, Alternative)
        targets = linear_targets(self._targets(target))
        pairs = self._regularized_bounds(list(targets.values()), _tuning(uniform, mu, k), alternative)
        ends, doubts = [], {}
        for (label, linear), (lower, upper, width) in zip(targets.items(), pairs, strict=True):
            critical = bonferroni_critical(1, alpha)
            if alternative == "two-sided":
                critical = two_sided_critical(lower, upper, width, alpha, cover == "set")
            low, high = lower.at(critical), upper.at(critical).negated()
            for side, bound, end in (("lower", lower, low), ("upper", upper, high)):
                # Nothing lies beyond the parameter space, so an end on its edge cannot be too short.
                if bound.obstacle and end.status != "at_bound":
                    doubts[f"the {side} bound on {label}"] = bound.obstacle
            low, high = (self._attained(linear, end, full_output) for end in (low, high))
            ends.append(
                (None if alternative == "smaller" else low, None if alternative == "larger" else high)
            )
        warn_irregular(doubts, self.relaxation if _is_empty(ends) else None)
        frame = self._regularized_frame(targets, ends, alpha, full_output)
        return _with_details(frame, pairs) if full_output else frame

    def solution_set(
        self,
        target: Any,
        *,
        alpha: float = 0.05,
        critical: Critical = "bootstrap",
        directions: Any = None,
    ) -> Polygon:
        """
        Compute a confidence region for the points of the identified set at which a target is least.

        These are the solutions of a linear program with estimated coefficients. The region is a joint one
        for all parameters, cut by an upper confidence bound on the program's value, each at ``alpha / 2``.

        Parameters
        ----------
        target : str, array_like or feature
            The linear function to minimize. To maximize ``x``, write ``"-x"``.
        alpha : float, default 0.05
            One minus the confidence level.
        critical : {"bootstrap", "bonferroni"}
            How the sides share their critical value. Bonferroni's is larger, and needs no draws.
        directions : array_like, optional
            The outward normals of the sides, one in each row. The default is both ways along each
            parameter and the target, and the moments' own normals.

        Returns
        -------
        Polygon
            The region, with ``bounds``, ``contains`` and ``plot``.

        Raises
        ------
        NotAvailableError
            If a moment, a restriction or the target is not linear, or the target has no least value.

        Warns
        -----
        RegularityWarning, EmptySetWarning
            As in `conf_int_regularized`.
        """
        ((label, linear),) = linear_targets(dict([resolve_target(target, self._context)])).items()
        return solving(lambda: solution_region(self, label, linear, alpha, critical, directions))

    def _regularized_region(
        self,
        targets: dict[str, Target],
        *,
        alpha: float = 0.05,
        critical: Critical = "bootstrap",
        directions: Any = None,
    ) -> Polygon:
        """Return a polygon that covers the identified set of two targets."""
        return solving(lambda: joint_region(self, linear_targets(targets), alpha, critical, directions))

    def _regularity_obstacle(self, target: Any = None) -> str:
        """Say why the regularized interval should not be trusted for these targets; empty if it can be."""
        try:
            targets = list(linear_targets(self._targets(target)).items())
            # What fails for one target usually fails for the first, which spares the rest.
            for some in (targets[:1], targets[1:]):
                pairs = self._regularized_bounds([linear for _, linear in some], Tuning(), "two-sided")
                for (label, _), (lower, upper, _) in zip(some, pairs, strict=True):
                    if obstacle := lower.obstacle or upper.obstacle:
                        side = "lower" if lower.obstacle else "upper"
                        return f"for the {side} bound on {label}, {obstacle}."
        except NotAvailableError:
            return "it needs linear moments, restrictions and targets."
        return ""

    def _regularized_bounds(
        self, targets: list[LinearTarget], tuning: Tuning, alternative: Alternative
    ) -> list[_Pair]:
        keys: list[Hashable | None] = [
            ("regularized", astuple(tuning), alternative, target_key(target)) for target in targets
        ]

        def make_job(i: int) -> Callable[[], tuple[Any, ...]]:
            return partial(_bounds_job, affine_view(self, targets[i]), tuning, alternative)

        found = self._run(keys, make_job, "Regularized bounds")
        return [(Bound(*lower), Bound(*upper), width) for lower, upper, width in found]

    def _attained(self, target: LinearTarget, end: End, is_shown: bool) -> End:
        """Find a point that attains the end, if it is to be shown or must tell the box from a restriction."""
        if not (is_shown or end.status == "at_bound"):
            return end
        return solving(lambda: attaining(self._problem.space, target, end))

    def _regularized_frame(
        self, targets: dict[str, LinearTarget], ends: list[Ends], alpha: float, full_output: bool
    ) -> pd.DataFrame:
        if not _is_empty(ends) or is_rejected(self, alpha):
            return interval_frame(self, dict(targets), ends, alpha=alpha, full_output=full_output)
        # A sample set can be empty by chance, which must not be announced as a rejection of the model.
        quiet = [tuple(end and replace(end, status="ok") for end in pair) for pair in ends]
        frame = interval_frame(
            self, dict(targets), [(low, high) for low, high in quiet], alpha=alpha, full_output=full_output
        )
        for i, side in enumerate(("lower", "upper") if full_output else ()):
            frame[f"status_{side}"] = [(pair[i] or UNBOUNDED.estimate).status for pair in ends]
        return frame


def _is_empty(ends: list[Ends]) -> bool:
    return any(end is not None and end.status == "empty" for pair in ends for end in pair)


def _with_details(frame: pd.DataFrame, pairs: list[_Pair]) -> pd.DataFrame:
    sides = {"lower": [pair[0] for pair in pairs], "upper": [pair[1] for pair in pairs]}
    details: dict[str, Callable[[Bound], Any]] = {
        "estimate": lambda bound: bound.estimate.value,
        "se": lambda bound: bound.se,
        "mu": lambda bound: bound.mu,
        "regular": lambda bound: not bound.obstacle,
    }
    for name, read in details.items():
        for side, bounds in sides.items():
            frame[f"{name}_{side}"] = [read(bound) for bound in bounds]
    frame["estimate_upper"] = 0.0 - frame["estimate_upper"]
    return frame
