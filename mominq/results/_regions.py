"""Confidence sets for one or two targets."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import astuple
from functools import partial
from itertools import chain
from typing import Any, Literal

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.methods.acceptance import CalibratedRule, Rule, Statistic
from mominq._backend.methods.critical import Tuning
from mominq._backend.methods.fibre import Fibres
from mominq._backend.methods.level_set import peak
from mominq._backend.methods.point_tests import PointTest
from mominq._backend.methods.region import Collinear, Pieces, Plane, accepted_line, accepted_plane
from mominq._backend.problems.targets import Target
from mominq._checks import check_alpha, check_choice, check_count, check_limit
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._core import ResultsCore, View, solving, target_key
from mominq.results._intervals import interval_frame
from mominq.results._point_options import MaxBinding, PointOptions, point_options
from mominq.results._projection import projection_tuning
from mominq.results._region_sets import GridRegion, IntervalSet

RegionMethod = Literal["projection", "gms", "chibar", "sn2s", "rsw", "rcc", "profile", "regularized"]

_TEST_OPTIONS = ("statistic", "max_binding", "diagonal", "covariance", "kappa")
_OPTIONS = {"projection": ("calibrate", "kappa", "rho", "n_grid"), "regularized": ("critical", "directions")}
# Cells across the region, when each node needs a search over other parameters, and when it does not.
_COARSE_GRID, _FINE_GRID = 32, 64


def _line_job(view: View, rule: Rule, n_grid: int) -> Pieces:
    pieces = accepted_line(rule, view.fit, view.targets[0], n_inner=n_grid).pieces
    return tuple((view.lifted(low), view.lifted(high)) for low, high in pieces)


def _accepts(fibres: Fibres, point: Array) -> bool:
    return solving(lambda: fibres.trial(point, remember=False)).accepted


class Regions(ResultsCore):
    """``confidence_set``."""

    conf_int_regularized: Callable[..., Any]
    _regularized_region: Callable[..., Any]
    _profile_pieces: Callable[..., Any]

    def confidence_set(
        self,
        targets: Any = None,
        *,
        alpha: float = 0.05,
        method: RegionMethod = "projection",
        n_grid: int | None = None,
        statistic: Statistic | None = None,
        max_binding: MaxBinding = None,
        diagonal: bool = False,
        covariance: Any = None,
        kappa: float | None = None,
        calibrate: bool = True,
        rho: float | None = None,
        critical: Literal["bootstrap", "bonferroni"] | None = None,
        directions: Any = None,
    ) -> Any:
        """
        Compute a confidence set for one target, with any gaps, or a joint region for two.

        A value is in the set if some parameter that gives it is accepted, so the other parameters are
        searched over.

        Parameters
        ----------
        targets : str, array_like, callable, feature, list or dict, optional
            One or two targets. The default is every parameter, if there are at most two.
        alpha : float, default 0.05
            One minus the confidence level.
        method : {"projection", "gms", "chibar", "sn2s", "rsw", "rcc", "profile", "regularized"}
            "projection" is calibrated for the targets, as in `conf_int_projection`. The next five invert
            `test_params`; they cover the whole parameter vector, and so are wider when it has other
            entries. "profile" (one target) is as in `conf_int_profile`, and "regularized" (affine models)
            as in `conf_int_regularized`.
        n_grid : int, optional
            How many cells across the set the grid has near its edge. The default is 64, or 32 if there are
            other parameters to search over. A gap or a hole narrower than a few cells may be filled in.
        statistic, max_binding, diagonal, covariance, kappa
            As in `test_params`.
        calibrate, rho
            For "projection", as in `conf_int_projection`. It takes `kappa` too.
        critical : {"bootstrap", "bonferroni"}, optional
            For "regularized" with two targets: how the sides share alpha. The default is "bootstrap".
        directions : int or array_like, optional
            For "regularized" with two targets: the number of sides, or their outward normals in rows.

        Returns
        -------
        IntervalSet, GridRegion or Polygon
            For one target, a list of ``(lower, upper)`` intervals. For two, a region; a polygon if the
            method is "regularized". Each has ``contains``, ``plot``, ``bounds`` and ``is_empty``.

        Warns
        -----
        EmptySetWarning, ConvergenceWarning, BoundaryWarning, SpuriousPrecisionWarning
            As in `conf_int_projection`.
        RegularityWarning
            As in `test_params`.
        """
        check_alpha(alpha)
        check_choice("method", method, RegionMethod)
        alpha, resolved = float(alpha), self._targets(targets)
        if len(resolved) > 2:
            raise InputError(
                f"confidence_set takes one or two targets, but got {len(resolved)}. Name two, such as "
                f"{list(resolved)[:2]}, or use conf_int_projection(joint=True) for a box around them all."
            )
        options: dict[str, Any] = {"statistic": statistic, "max_binding": max_binding}
        options |= {"diagonal": diagonal or None}
        options |= {"covariance": covariance, "kappa": kappa, "calibrate": None if calibrate else False}
        options |= {"rho": rho, "critical": critical, "directions": directions, "n_grid": n_grid}
        given = _applicable(options, method, len(resolved))
        if method == "regularized" and len(resolved) == 2:
            return self._regularized_region(resolved, alpha=alpha, **given)
        if method == "regularized":
            frame = self.conf_int_regularized(targets, alpha=alpha)
            return IntervalSet(frame.index[0], [tuple(frame.iloc[0])], alpha, method)
        if method == "profile":
            if len(resolved) == 2:
                raise NotAvailableError(
                    'method="profile" takes one target. For two, use method="projection".'
                )
            return self._interval_set(
                resolved, self._profile_pieces(*resolved.values(), alpha), alpha, method
            )
        if method == "projection":
            tuning = projection_tuning(alpha, calibrate, kappa=kappa, rho=rho)
            return self._inverted(resolved, tuning, alpha, method, n_grid)
        test = point_options(method, statistic, max_binding, diagonal, covariance, kappa)
        return self._inverted(resolved, test, alpha, method, n_grid)

    def _inverted(
        self,
        targets: dict[str, Target],
        choice: Tuning | PointOptions,
        alpha: float,
        method: str,
        n_grid: int | None,
    ) -> IntervalSet | GridRegion:
        if n_grid is not None:
            check_count("n_grid", n_grid, 8)
            check_limit("grid points", int(n_grid) ** len(targets), "Lower n_grid.")
        view = self._view(*targets.values())
        n_grid = int(n_grid or (_COARSE_GRID if view.problem.n_params > len(targets) else _FINE_GRID))
        rule = self._rule(view, choice, alpha)
        numbers = target_key(*targets.values())
        settings = astuple(choice) if isinstance(choice, Tuning) else choice.key
        key: Hashable | None = None if numbers is None else ("region", alpha, settings, n_grid, numbers)
        if len(targets) == 1:
            (pieces,) = self._run([key], lambda _: partial(_line_job, view, rule, n_grid), "Region")
            return self._interval_set(targets, pieces, alpha, method)
        try:
            plane = self._plane(view, rule, n_grid, key)
        except Collinear:
            raise InputError(
                f"The targets {list(targets)} cannot vary apart: one is fixed, or determines the other, so "
                "their region has no area. Ask for a set for one of them."
            ) from None
        bounds = interval_frame(self, targets, plane.ends, alpha=alpha)
        scale = np.abs(plane.axes).sum(axis=1)
        fibres = Fibres(rule.fresh(), view.fit, view.targets, scale, list(plane.witnesses))
        witnessed = np.reshape([fibres.values(theta) for theta in plane.witnesses], (-1, 2))
        return GridRegion(bounds, plane, witnessed, partial(_accepts, fibres), alpha, method)

    def _plane(self, view: View, rule: Rule, n_grid: int, key: Hashable | None) -> Plane:
        """Trace the region in passes. Each job is kept until all are done, so that Ctrl-C loses little."""
        if key in self._finished:
            return Plane(*self._finished[key])
        passes: list[list[Hashable | None]] = []

        def run(jobs: Sequence[Callable[[], Any]]) -> list[Any]:
            number = len(passes)
            passes.append([None if key is None else (key, number, i) for i in range(len(jobs))])
            return self._run(passes[-1], lambda i: jobs[i], f"Region, pass {number}" if number else "Ranges")

        with np.errstate(under="ignore"):
            plane = solving(lambda: accepted_plane(rule, view.fit, view.targets, n_grid, run))
        if key is not None:
            self._finished[key] = tuple(plane)
            for part in chain.from_iterable(passes):
                del self._finished[part]
        return plane

    def _rule(self, view: View, choice: Tuning | PointOptions, alpha: float) -> Rule:
        if isinstance(choice, Tuning) or choice.needs_draws:
            self._check_tail(alpha)
            self._check_draws(view.problem)
        if isinstance(choice, Tuning):
            return CalibratedRule(view.problem, view.targets, choice)
        test: PointTest = solving(lambda: choice.build(view.problem, view.fit, alpha))
        if test.ceiling() == np.inf:
            raise NotAvailableError(
                f"With {view.problem.size.n_clusters} independent observations the self-normalized critical "
                'value is infinite, so no value could be rejected. Use method="gms".'
            )
        # More moments bind at the edge of the set than at its best point.
        problem, fit = view.problem, view.fit
        sides = [side for target in view.targets for side in (target, target.negated())]
        edges = solving(
            lambda: [peak(problem, side, max(fit.violation, 0.0) + 1, fit.theta) for side in sides]
        )
        for theta in (fit.theta, *(edge.theta for edge in edges if edge is not None and not edge.escapes)):
            if choice.warn_if_unreliable(test, theta):
                break
        return test

    def _interval_set(
        self, targets: dict[str, Target], pieces: Pieces, alpha: float, method: str
    ) -> IntervalSet:
        (low, _), (_, high) = pieces[0], pieces[-1]
        unsettled = [piece for piece in pieces if "not_converged" in (piece[0].status, piece[1].status)]
        # The outer ends carry the warnings, unless the search failed at the edge of a gap.
        interval_frame(self, targets, unsettled[:1] or [(low, high)], alpha=alpha)
        return IntervalSet(next(iter(targets)), [(a.value, b.value) for a, b in pieces], alpha, method)


def _applicable(options: dict[str, Any], method: str, n_targets: int) -> dict[str, Any]:
    """Return the options that were given, and refuse any that the method would ignore."""
    given = {name: value for name, value in options.items() if value is not None}
    takes = _OPTIONS.get(method, (*_TEST_OPTIONS, "n_grid"))
    if method == "profile" or (method == "regularized" and n_targets == 1):
        takes = ()
    if unused := [name for name in given if name not in takes]:
        count = "one target" if n_targets == 1 else "two targets"
        raise InputError(f"{unused[0]} has no effect with method={method!r} and {count}. Leave it out.")
    return given
