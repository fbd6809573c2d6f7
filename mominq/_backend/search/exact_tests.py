"""A test whose statistic is a convex program on a polyhedral null, so that no descent is needed."""

from abc import abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from .. import settings
from ..arrays import Array
from ..problems.affine import AffineProblem
from ..problems.targets import LinearTarget
from .ends import End, Trial
from .null_tests import NullTest, Plan
from .polyhedra import enter, linear_range
from .scan import Scan
from .sections import Cut, Section, free_moves, is_steady


class ExactTest(NullTest):
    """The null holds if it does in any of the `problems`, so each is tested at the full level.

    None of their spaces is empty. `theta` fits well.
    """

    #: A cut whose level is above this is rejected.
    ceiling: float
    #: Whether X must be free of noise.
    needs_known_slopes = True

    def __init__(self, problems: Sequence[AffineProblem], theta: Array, alpha: float) -> None:
        self.problems, self.theta, self.alpha = problems, theta, alpha
        self.space, self.size, self.bootstrap = problems[0].space, problems[0].size, problems[0].bootstrap

    @abstractmethod
    def judge(self, cut: Cut) -> tuple[float, float]:
        """Return the statistic and the critical value, in standard errors."""

    @abstractmethod
    def pvalue(self, cut: Cut) -> float: ...

    def branch(self, cut: Cut) -> Hashable:
        """Return what, when it changes along a target, may make the critical value jump."""
        return 0

    def details(self, cut: Cut) -> tuple[float, ...]:
        """Return any further numbers that a report of the test should give."""
        return ()

    def strain(self, cut: Cut) -> float:
        """Return the share of a critical value that an accepted cut uses up, on the test's own scale."""
        statistic, critical = self.judge(cut)
        return (statistic / critical) ** (1 + self.is_squared) if statistic > 0 else 0.0

    def cut(self, section: Section, value: float) -> Cut:
        return section.at(value)

    def best_theta(self, cut: Cut) -> Array:
        return cut.best_theta

    def anchors(self) -> list[float]:
        """Return values of the target that may be accepted although others fit better."""
        return []

    def sections(self, target: LinearTarget | None = None, side: int = 0) -> list[Section]:
        return [Section(problem, self.theta, target, side) for problem in self.problems]

    def has_known_slopes(self, target: LinearTarget | None = None, side: int = 0) -> bool:
        return all(is_steady(each, free_moves(each, None if side else target)) for each in self.problems)

    def outcome(self) -> tuple[Any, ...]:
        """Test the whole space. Return the statistic, p-value, critical value, details and minimizer."""
        cuts = [self.cut(section, 0.0) for section in self.sections()]
        found = [(self.pvalue(cut), *self.judge(cut), cut) for cut in cuts]
        pvalue, statistic, critical, cut = max(found, key=lambda row: (row[1] <= row[2], row[0], -row[1]))
        point = End(cut.level, "ok", self.theta if cut.level == np.inf else self.best_theta(cut))
        power = 1 + self.is_squared
        return statistic**power, pvalue, critical**power, *self.details(cut), point

    def trial(self, sections: Sequence[Section], value: float, is_exact: bool = False) -> tuple[Trial, Cut]:
        """Give the verdict at a value, with the cut that came nearest to being accepted."""
        cuts = [self.cut(section, value) for section in sections]
        order = sorted(range(len(cuts)), key=lambda i: cuts[i].level)
        found = []
        for i in order:
            if (cut := cuts[i]).level > self.ceiling and not is_exact:
                break
            statistic, critical = self.judge(cut)
            trial = Trial(max(statistic, -settings.SLACKEST), critical)
            if trial.accepted:
                return replace(trial, branch=(i, self.branch(cut)) if cut.level > 0 else "inside"), cut
            found.append((trial, cut))
        hopeless = Trial(cuts[order[0]].level, self.ceiling), cuts[order[0]]
        trial, cut = min(found, key=lambda pair: pair[0].margin, default=hopeless)
        return replace(trial, branch=frozenset(enumerate(map(self.branch, cuts)))), cut

    def plan(self, sections: Sequence[Section], target: LinearTarget) -> Plan:
        """Anchor the scan where each problem fits best, and where the best of them crosses each level."""
        anchors = [target.value(self.theta), *self.anchors()]
        outer: dict[float, tuple[float, float]] = {}
        for section in sections:
            is_met = False
            for level in (*settings.EXACT_LEVELS, *settings.HIGHER_LEVELS):
                if is_met and level not in settings.EXACT_LEVELS:
                    break
                low, high = section.reach(level)
                if low <= high:
                    anchors += [] if is_met else [low, high]
                    before = outer.get(level, (low, high))
                    outer[level], is_met = (min(low, before[0]), max(high, before[1])), True
        ends = np.reshape([outer[level] for level in settings.EXACT_LEVELS if level in outer], (-1, 2))
        rough = sections[0].unit * float(np.linalg.norm(target.weights))
        gains = np.abs(np.diff(np.where(np.isfinite(ends), ends, np.nan), axis=0))
        gains = gains[gains > settings.NO_SD * rough]
        limits = self._limits(target)
        # Only with fixed noise does each level rise steadily, so that a hopeless value closes its side.
        is_convex = all(section.has_fixed_noise for section in sections)
        scan = Scan(
            float(np.median(gains)) if len(gains) else rough,
            (limits[-1].value, limits[1].value),
            self.ceiling if is_convex else np.inf,
            far=(),
            tolerance=settings.EXACT_EDGE,
        )
        return Plan(scan, [self.theta], [*anchors, *ends.ravel()], limits)

    def _limits(self, target: LinearTarget) -> dict[int, End]:
        """Return the target's range over all the spaces."""
        rows = [np.append(*each.space.faces()).tobytes() for each in self.problems]
        pairs = zip(rows, self.problems, strict=True)
        spaces = {id(each) if each.exact else key: each.space for key, each in pairs}.values()
        points = (self.theta if space.contains(self.theta) else enter(space, self.theta) for space in spaces)
        ends = [
            linear_range(space, target, at)
            for space, at in zip(spaces, points, strict=True)
            if at is not None
        ]
        value = attrgetter("value")
        return {-1: min((low for low, _ in ends), key=value), 1: max((high for _, high in ends), key=value)}
