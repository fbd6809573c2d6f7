"""The profile confidence set: the values at which the minimum-resampling test accepts ``target = value``."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import optimize

from ..arrays import Array, upper_quantile
from ..problems.base import MomentProblem
from ..problems.targets import LinearTarget, Target, held_at
from ..solvers import eam
from .best_fit import Fit, trace_outline
from .criterion import Minimum, criterion, local_minima
from .ends import End
from .inversion import Inversion, Scan, Trial, invert
from .level_set import is_polyhedral, widening_around
from .penalized import PenalizedDraws
from .projection import Search
from .resampling import MinimumResampling
from .set_estimate import as_end
from .survey import survey

Pieces = tuple[tuple[End, End], ...]

# Only a critical value between these multiples of the statistic is computed exactly during a search.
_CLOSE_CALL = (0.75, 1.6)
# The ceiling is found at the best fit, and the moments' correlations differ elsewhere.
_HEADROOM = 1.25
_MOST_BRANCHES = 4
_MOST_REVISIONS = 4
# E-A-M's box reaches this many standard errors past the anchors, and its tolerance is this share of one.
# It can be coarse, since each end is bracketed afterwards.
_EAM_MARGIN = 6.0
_EAM_TOLERANCE = 0.25


class Profile:
    """The test along one target. `valleys` are the criterion's local minima over the whole space.

    The minima at one value of the target are followed to the next. That can miss a lower one, so each
    rejection that decides an end is searched again from all over the space.
    """

    def __init__(
        self, problem: MomentProblem, fit: Fit, valleys: Sequence[Minimum], target: Target, alpha: float
    ) -> None:
        self._problem, self._fit, self._target, self._alpha = problem, fit, target, alpha
        # With every moment selected, the quantile is above any critical value nearby.
        self._ceiling = upper_quantile(criterion(problem.draws(fit.theta), problem.layout), alpha)
        # A descent can leap out of a shallow valley, so the modes of the fit count in their own right.
        others = [*(valley.theta for valley in valleys[1:]), *fit.modes[1:]]
        low = [at for at in others if criterion(problem.studentized(at), problem.layout) <= 2 * self._ceiling]
        self._valleys = [valleys[0].theta, *low]
        level = max(float(np.sqrt(self._ceiling)), fit.violation) + 1
        self._survey = survey(problem, fit, target, self._valleys, level)
        self._minima: dict[float, list[Minimum]] = {}
        self._trials: dict[float, Trial] = {}
        self._searched: set[float] = set()
        self._trails: dict[bool, PenalizedDraws | None] = {}

    def invert(self, *, gaps: bool = False, search: Search = "auto") -> Pieces:
        """Return the accepted pieces; if there are none, one piece of NaN ends whose status says why."""
        # The critical values seen so far are no guide: many slack moments may enter the selection at once.
        anchors, ceiling = self._survey.anchors, _HEADROOM * float(np.sqrt(self._ceiling))
        scan = Scan(self._survey.step, self._survey.limits, ceiling, gaps=gaps)
        if not (is_polyhedral(self._problem) and isinstance(self._target, LinearTarget)):
            # Other functions need not make sense a million standard errors away.
            scan = replace(scan, far=())
        if search == "eam" and (ends := self._ends_by_eam(anchors, scan)):
            anchors = [*anchors[: len(self._valleys)], *ends]
        for _ in range(_MOST_REVISIONS):
            found = invert(self._trial, anchors, scan)
            overturned = [value for value in _decisive(found, gaps) if self._search_again(value)]
            if not overturned:
                break
            anchors = [*anchors, *overturned]
        return tuple(
            (self._finished(low, -1, not overturned), self._finished(high, 1, not overturned))
            for low, high in found.pieces or [(found.lower, found.upper)]
        )

    def test(self, value: float) -> tuple[float, float]:
        """Return T and the critical value; infinity and NaN if no parameter gives the value."""
        minima = self._minima_at(value)
        if not minima:
            return np.inf, np.nan
        return minima[0].value, self._critical_value(value)

    def _critical_value(self, value: float, within: tuple[float, float] = (0.0, np.inf)) -> float:
        side = value > self._survey.anchors[0]
        test = MinimumResampling(self._null(value), self._minima[value], self._trails.get(side))
        critical = test.critical_value(self._alpha, within)
        self._trails[side] = test.trail
        return critical

    def _null(self, value: float) -> MomentProblem:
        return self._problem.restricted(held_at(self._target, value, self._problem.n_params))

    def _minima_at(self, value: float) -> list[Minimum]:
        """Descend from the minima at the nearest value tried, and from any landmark that is nearer still."""
        if value not in self._minima:
            tried = [other for other, minima in self._minima.items() if minima]
            nearest = min(tried, key=lambda other: abs(other - value), default=np.inf)
            followed = [minimum.theta for minimum in self._minima.get(nearest, [])[:_MOST_BRANCHES]]
            landmarks = self._survey.landmarks
            distances = [abs(self._target.value(theta) - value) for theta in landmarks]
            nearer = [landmarks[i] for i in np.argsort(distances) if distances[i] < abs(nearest - value)]
            self._minima[value] = self._descend(value, [*followed, *nearer])
        return self._minima[value]

    def _descend(self, value: float, starts: list[Array], known: Sequence[Minimum] = ()) -> list[Minimum]:
        return local_minima(self._null(value), (self._carried(start, value) for start in starts), known)

    def _carried(self, start: Array, value: float) -> Array:
        """Carry a start towards a far summit, if a curved target takes the value only out there.

        A solver would spend all its iterations in the box around the start before it tried a wider one.
        """
        space, target, here = self._problem.space, self._target, self._target.value(start)
        summit, box = self._survey.summits.get(1 if value > here else -1), widening_around(space, start)
        if summit is None or widening_around(space, summit.theta) <= 2 * box:
            return start
        line = summit.theta - start
        if (here - value) * (target.value(start + line) - value) > 0:
            return summit.theta
        share = optimize.brentq(
            lambda s: target.value(start + s * line) - value, 0, 1, xtol=1e-30, disp=False
        )
        return start + share * line if widening_around(space, start + share * line) > 2 * box else start

    def _trial(self, value: float) -> Trial:
        """Run the test for its verdict, on the scale of standard errors."""
        if value not in self._trials:
            minima = self._minima_at(value)
            if not minima:
                # Only under linear constraints does a failure to find a point prove that there is none.
                return Trial(np.inf, np.nan, converged=self._null(value).space.constraints.is_linear)
            best, critical = minima[0], 0.0
            if best.value > 0:
                within = (_CLOSE_CALL[0] * best.value, _CLOSE_CALL[1] * best.value)
                critical = self._critical_value(value, within)
            # A descent that stalls far above any critical value leaves no doubt about the verdict.
            trusted = best.converged or best.value > 4 * self._ceiling
            self._trials[value] = Trial(np.sqrt(best.value), np.sqrt(critical), best.theta, trusted)
        return self._trials[value]

    def _was_close(self, value: float) -> bool:
        trial = self._trials[value]
        return trial.critical**2 < _CLOSE_CALL[1] * trial.statistic**2

    def _search_again(self, value: float) -> bool:
        """Look for a lower minimum from all over the space, and tell whether one was found."""
        if value in self._searched:
            return False
        self._searched.add(value)
        before = self._minima_at(value)
        starts = [*self._survey.landmarks, *trace_outline(self._problem, self._fit)]
        after = self._minima[value] = self._descend(value, starts, before)
        if not after or (before and after[0].value > before[0].value - 1e-3):
            return False
        # The other rejections did not know this branch either.
        self._trials = {other: trial for other, trial in self._trials.items() if trial.accepted}
        self._minima = {other: self._minima[other] for other in (*self._trials, value)}
        self._searched = {value}
        return True

    def _finished(self, end: End, sign: int, is_settled: bool) -> End:
        """Put an end on the scale of T, and give one at a summit the status that the climb calls for."""
        end = replace(end, critical=end.critical**2, strain=end.strain**2)
        if np.isfinite(end.value) and not self._was_close(end.value):
            end = replace(end, critical=self.test(end.value)[1])
        summit = self._survey.summits.get(sign)
        if summit is not None and end.value == sign * summit.value:
            signed = self._target if sign > 0 else self._target.negated()
            status = as_end(self._problem, signed, summit).status
            end = replace(end, status=status, value=sign * np.inf if summit.escapes else end.value)
        if end.status == "unbounded":
            return replace(end, strain=0.0)
        return end if is_settled or end.status == "at_bound" else replace(end, status="not_converged")

    def _ends_by_eam(self, anchors: list[float], scan: Scan) -> list[float]:
        """Find each end as in Appendix B of Kaido, Molinari and Stoye (2019), with ``c - T`` as black box."""
        margin = _EAM_MARGIN * scan.step
        lower, upper = np.clip([[min(anchors) - margin], [max(anchors) + margin]], *scan.limits)
        ends = []
        for sign in (-1.0, 1.0) if upper[0] - lower[0] > scan.tolerance * scan.step else ():
            found = eam.maximize(
                LinearTarget(np.array([sign])).value,
                None,
                lambda x: -min(self._trial(float(x[0])).margin, _EAM_MARGIN),
                lower,
                upper,
                starts=np.clip(np.array(anchors)[:, None], lower, upper),
                rng=self._problem.bootstrap.generator(2),
                tuning=eam.EamTuning(tolerance=_EAM_TOLERANCE * scan.step, patience=4),
            )
            ends += [] if found.x is None else [float(found.x[0])]
        return ends


def _decisive(found: Inversion, gaps: bool) -> list[float]:
    """Return the rejected values that lie next to an end, or the best one if all are rejected."""
    trials = found.trials
    if not found.pieces:
        return [min(trials, key=lambda value: trials[value].margin)]
    edges = [(a, b) for a, b in pairwise(trials) if trials[a].accepted != trials[b].accepted]
    rejected = [b if trials[a].accepted else a for a, b in edges]
    return [value for value in rejected if gaps or not found.lower.value < value < found.upper.value]
