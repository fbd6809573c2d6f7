"""A question to a model, and the moment problem that the model chooses to answer it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ..arrays import Array
from ..problems.base import MomentProblem
from ..problems.bootstrap import Tails
from ..problems.constraints import Constraints
from ..problems.targets import Target, towards
from .best_fit import Fit
from .ends import End
from .maximize import Search, maximize
from .rules import Rule

#: "inference" is an interval or a test for the targets and the hypothesis. "whole" is the same with no
#: control taken out. An "estimate" may use moments that the data chose, and a test of "fit" uses them all.
#: A "robust" question resamples every moment with its variance, and so may get fewer of them.
Purpose = Literal["inference", "whole", "estimate", "fit", "robust"]


@dataclass(frozen=True)
class Question:
    """Some targets, to be studied jointly, and a hypothesis, in the model's standard coordinates."""

    targets: tuple[Target, ...] = ()
    hypothesis: Constraints | None = None
    purpose: Purpose = "inference"


@dataclass(frozen=True, eq=False)
class View:
    """A problem, its best fit, and the question's targets and hypothesis (not imposed) in its coordinates.

    Most models have one problem for all questions. A model may instead reduce the question to fewer
    parameters: then `lift` maps a point of the problem to a full theta, and `reduce` maps back.
    """

    problem: MomentProblem
    fit: Fit
    targets: tuple[Target, ...] = ()
    hypothesis: Constraints | None = None
    lift: Callable[[Array], Array] | None = None
    reduce: Callable[[Array], Array] | None = None
    #: The share by which the problem's variances have been divided, for the controls that were taken out.
    allowed_for: float = 1.0
    #: The law that the studentized moments follow, as far as this question goes.
    tails: Tails = Tails()

    def signed(self, sign: int) -> list[Target]:
        """Return the targets whose largest values give the upper ends, or for sign -1 the lower ones."""
        return [towards(target, sign) for target in self.targets]

    def end(self, rule: Rule, position: int, sign: int, search: Search = "auto") -> End:
        """Find one end, for one of the targets, of the set that a rule on this problem accepts."""
        return self.lifted(maximize(rule, self.signed(sign)[position], self.fit, search)).towards(sign)

    def lifted(self, end: End) -> End:
        return end.moved(self.full)

    def full(self, point: Array) -> Array:
        return point if self.lift is None else self.lift(point)

    def reduced(self, theta: Array) -> Array:
        return theta if self.reduce is None else self.reduce(theta)
