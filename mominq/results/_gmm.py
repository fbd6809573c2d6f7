"""The GMM estimate of a conditional moment model, under the restrictions given to ``fit``."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from mominq._backend.arrays import Array
from mominq._backend.methods.ends import End
from mominq._backend.methods.first_stage import WEAK_BELOW
from mominq._backend.methods.gmm import Gmm
from mominq._backend.methods.gmm_search import NEGLIGIBLE, Minimum
from mominq._backend.methods.shape_profile import ShapeProfile
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.residuals import ResidualMoments
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.problems.targets import Target
from mominq._checks import warn
from mominq.exceptions import ConvergenceWarning, NotAvailableError, WeakInstrumentWarning
from mominq.results._core import solving, target_key
from mominq.results._family import MomentResults
from mominq.results._intervals import Ends
from mominq.results._source import Description, Source

# How many standard errors from the estimate a search of nonlinear moments looks at first.
_REACH = 10.0


class ConditionalSource(Source, Protocol):
    """A conditional moment model, as its results see it."""

    _moments: ResidualMoments
    _norm: float

    def _space(self) -> ParameterSpace: ...


class _NoStandardErrors(NotAvailableError, AttributeError):
    """Also an AttributeError, so that table packages that ask with ``hasattr`` are told no."""


def _bounds_job(
    gmm: Gmm, space: ParameterSpace, modes: list[Minimum], target: Target, slack: float
) -> tuple[End, End]:
    return ShapeProfile(gmm, space, modes, target).bounds(slack)


class GmmEstimates(MomentResults):
    """``params``, ``bounds`` and, where they mean something, standard errors."""

    model: ConditionalSource

    @cached_property
    def _gmm(self) -> Gmm:
        return solving(lambda: Gmm(self.model._moments, self.model._norm, self._bootstrap))

    @cached_property
    def _space(self) -> ParameterSpace:
        return self.model._space().restricted(self._restrictions)

    @cached_property
    def _modes(self) -> list[Minimum]:
        """The local minima under the restrictions given to ``fit``, best first."""
        gmm = self._gmm
        modes = gmm.modes if self._space.contains(gmm.theta) else []
        if modes and all(self._space.contains(mode.theta) for mode in modes):
            return modes
        modes = solving(lambda: gmm.minima(self._space))
        if not modes:
            self._contradiction(self._options.restrictions)
        return modes

    @cached_property
    def _problem(self) -> MomentProblem:
        """The moments as ordinary equalities, with the estimates as the points from which searches begin."""
        problem = self.model._problem(self._bootstrap).restricted(self._restrictions)
        problem.starts = np.array([mode.theta for mode in self._modes])
        reach = problem.space.reach
        if not self.model._moments.is_linear:
            # Far away, residuals overflow or go flat. A search that touches this limit widens it.
            errors = self._gmm.standard_errors(np.eye(len(reach)))
            reach = np.where(errors > 0, np.minimum(_REACH * errors, reach), reach)
        problem.space = replace(problem.space, center=problem.starts[0], reach=reach)
        return problem

    @cached_property
    def _description(self) -> Description:
        gmm, description, notes = self._gmm, self.model._describe(), []
        if gmm.flat.shape[1]:
            rank = len(gmm.theta) - gmm.flat.shape[1]
            notes.append(f"The moments identify {rank} combinations of the {len(gmm.theta)} parameters.")
        elif not gmm.is_identified:
            notes.append("Distant values of the parameters fit about equally well.")
        elif gmm.is_weak:
            notes.append(f"{self._weakness} Tests and intervals use the statistic that allows for that.")
        elif gmm.first_stage < WEAK_BELOW:
            notes.append(
                f"The instruments barely explain one combination of the regressors (robust F of "
                f"{gmm.first_stage:.3g}). For a target that depends on it, compare with recenter=False."
            )
        if not gmm.is_identified and not gmm.criterion.is_convex(self._space):
            notes.append(
                "The moments or restrictions are nonlinear, so the estimated bounds come from local searches "
                "and can be too narrow. The intervals can miss distant values for the same reason."
            )
        if not gmm.is_two_step:
            notes.append(
                "There are too few independent observations for optimal weights, so 2SLS weights are used."
            )
        if gmm.is_singular:
            notes.append(
                "Some combination of the moments has no variance in the sample, as with a cell of one row or "
                "of one outcome. An interval for what that combination alone determines is too short."
            )
        return replace(description, notes=(*description.notes, *notes))

    @property
    def _weakness(self) -> str:
        return f"The instruments are weak: the robust first-stage F is {self._gmm.first_stage:.3g}."

    def _estimate(self) -> tuple[Array, float]:
        best, moments = self._modes[0], self.model._moments
        if not (best.converged and self._gmm.modes[0].converged):
            warn(
                "The search for the GMM estimate did not converge, so tests and intervals may be wrong. Try "
                "other start_params, param_scale or tighter param_bounds.",
                ConvergenceWarning,
            )
        if best.value <= NEGLIGIBLE:
            return best.theta, 0.0
        sd = np.sqrt(np.diag(moments.covariance(moments.residuals(best.theta))))
        return best.theta, float(
            self._gmm.root_n * np.abs(moments.mean(best.theta)[sd > 0] / sd[sd > 0]).max(initial=0.0)
        )

    def _bound_ends(self, targets: list[Target], slack: float) -> list[Ends]:
        numbers = [target_key(target) for target in targets]
        keys = [None if key is None else ("gmm bounds", float(slack), key) for key in numbers]
        job = partial(_bounds_job, self._gmm, self._space, self._modes)
        return list(self._run(keys, lambda i: partial(job, targets[i], float(slack)), "Bounds"))

    def _point_estimates(self, targets: dict[str, Target]) -> pd.DataFrame | None:
        if not self._gmm.is_identified:
            return None
        theta = self._modes[0].theta
        frame = pd.DataFrame(
            {"estimate": [target.value(theta) for target in targets.values()]}, list(targets)
        )
        if self._no_errors() or self._gmm.is_weak:
            return frame
        gradients = np.array([target.gradient(theta) for target in targets.values()])
        return frame.assign(se=np.linalg.norm(gradients @ self._gmm.influence, axis=1))

    def _no_errors(self) -> str:
        """Say why the estimate is not about normal; nothing if it is."""
        gmm, (G, g) = self._gmm, self._space.faces()
        if not gmm.is_identified:
            return "the model is only partially identified"
        if self._restrictions:
            return "a restricted estimate is not normal near a restriction"
        if np.any(g - G @ gmm.theta <= 3 * gmm.standard_errors(G)):
            return "the estimate is at or near param_bounds"
        if gmm.n_overidentifying and gmm.criterion.norm != 2:
            return "only the 2-norm gives a normal estimate"
        return ""

    def cov_params(self) -> pd.DataFrame:
        """
        Return the robust covariance of the estimate, for an identified model with no restriction.

        Returns
        -------
        DataFrame
            The GMM sandwich, by cluster if there are clusters, with no small-sample correction.

        Warns
        -----
        WeakInstrumentWarning
            If the instruments are too weak for it to be trusted.
        """
        if reason := self._no_errors():
            raise _NoStandardErrors(
                f"There are no standard errors: {reason}. Use conf_int() or test_shape()."
            )
        if self._gmm.is_weak:
            warn(f"{self._weakness} Standard errors are too small; use conf_int().", WeakInstrumentWarning)
        root, names = self._context.coordinates.matrix @ self._gmm.influence, self._context.names
        return pd.DataFrame(root @ root.T, names, names)

    @property
    def bse(self) -> pd.Series:
        """Robust standard errors. Only an identified model with no restriction has them."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self._context.names)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return (self.params / self.bse).rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided normal p-values of `tvalues`."""
        return 2 * special.ndtr(-self.tvalues.abs())
