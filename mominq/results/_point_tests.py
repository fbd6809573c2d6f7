"""Tests at one parameter value."""

from typing import Any

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.methods.acceptance import Statistic
from mominq._backend.problems.constraints import Constraints
from mominq._checks import check_alpha
from mominq._spec.targets import resolve_params
from mominq.results._core import ResultsCore, solving
from mominq.results._point_options import MaxBinding, PointMethod, point_options
from mominq.results._tests import HypothesisTest

_MOST_SHOWN = 6


class PointTests(ResultsCore):
    """``test_params``."""

    def test_params(
        self,
        params: Any,
        method: PointMethod = "gms",
        *,
        alpha: float = 0.05,
        statistic: Statistic | None = None,
        max_binding: MaxBinding = None,
        diagonal: bool = False,
        covariance: Any = None,
        kappa: float | None = None,
    ) -> HypothesisTest:
        """
        Test whether a parameter value is in the identified set.

        Parameters
        ----------
        params : array_like, dict or Series
            A value for every parameter. To test only some of them, use `test_shape`.
        method : {"gms", "chibar", "sn2s", "rsw", "rcc"}
            "gms" is the bootstrap with moment selection of Andrews and Soares. "chibar" is Rosen's
            chi-bar-square cutoff. "sn2s" is the two-step self-normalized test, for very many moments.
            "rsw" is the two-step bootstrap of Romano, Shaikh and Wolf. "rcc" is the refined conditional
            chi-square test of Cox and Shi, which needs neither draws nor tuning.
        alpha : float, default 0.05
            The significance level.
        statistic : {"max", "sum", "qlr"}, optional
            The largest studentized moment, the sum of squared violations, or the Gaussian likelihood ratio.
            "gms" takes any, and "max" by default. "chibar" takes "qlr", and with ``diagonal=True`` "sum",
            which is then the default. The other methods have one statistic each.
        max_binding : int or "estimate", optional
            For "chibar": the most inequalities that can hold with equality at one point. The default, all
            of them, is always valid. "estimate" takes the most that are within `kappa` standard errors of
            binding at one point of the estimated set, or at the point tested if that is more.
        diagonal : bool, default False
            For "chibar": whether the moments that bind together are uncorrelated, as those of different
            cells are. This lowers the cutoff.
        covariance : array_like, optional
            For "chibar": the known covariance of the moments that bind together, equalities last. The
            weights of the chi-bar-square are then simulated for it.
        kappa : float, optional
            For "gms" and ``max_binding="estimate"``: how many standard errors count as slack. The default
            is ``sqrt(log(n))``, for n clusters.

        Returns
        -------
        HypothesisTest
            A point that breaks ``param_bounds``, a restriction given to ``fit`` or a moment with no
            variance is rejected with an infinite statistic.

        Warns
        -----
        RegularityWarning
            If the sample is too small for the covariance that "qlr" inverts, or contradicts
            ``diagonal=True``.

        References
        ----------
        Rosen, A. M. (2008). Confidence sets for partially identified parameters that satisfy a finite
        number of moment inequalities. Journal of Econometrics 146(1), 107-117.
        """
        check_alpha(alpha)
        options = point_options(method, statistic, max_binding, diagonal, covariance, kappa)
        full = resolve_params(params, self._context)
        point, null = self._labelled(full), self._point_null(full)
        view = self._view(hypothesis=Constraints.of(len(full), equal=(np.eye(len(full)), full)))
        problem, theta = view.problem, view.reduced(full)
        if options.needs_draws:
            self._check_tail(alpha)
            self._check_draws(problem)
        test = solving(lambda: options.build(problem, view.fit, float(alpha)))
        if not problem.space.contains(theta):
            note = (
                "The point breaks param_bounds, a restriction given to fit, or a moment that has no "
                "variance, so no sample could support it."
            )
            return HypothesisTest(np.inf, 0.0, 0.0, point, float(alpha), null, options.title, (note,))
        theta = np.clip(theta, problem.space.lower, problem.space.upper)
        outcome = solving(lambda: (test.statistic(theta), test.pvalue(theta), test.critical(theta)))
        notes = options.describe(test, theta) + options.warn_if_unreliable(test, theta)
        return HypothesisTest(*outcome, point, float(alpha), null, options.title, tuple(notes))

    def _point_null(self, theta: Array) -> str:
        point = self._labelled(theta)
        # Converting to standard coordinates and back leaves rounding where the user wrote 0.
        rounding = 1e-12 * np.abs(self._context.coordinates.matrix) @ np.abs(theta)
        shown = [f"{name} = {value:.6g}" for name, value in point.mask(point.abs() <= rounding, 0.0).items()]
        listed = ", ".join(shown[:_MOST_SHOWN]) + (", ..." if len(shown) > _MOST_SHOWN else "")
        return f"({listed}) is in the identified set"
