"""What a model tells this package about itself, so that targets and restrictions can be read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from mominq._backend.arrays import Array
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.sampling import Sampling
from mominq._backend.problems.targets import LinearTarget, SmoothTarget
from mominq.exceptions import InputError, NotAvailableError

if TYPE_CHECKING:
    from mominq.formula._design import Design


@dataclass(frozen=True, eq=False)
class Context:
    """A model's parameter names, its standard coordinates and, if it has one, its fitted function.

    The fitted function is ``design.build(x) @ params[:k]``, with k the design's number of columns.
    `lower` and `upper` are the hard box on theta, inside which users' functions are differenced. An average
    over the population needs the `sampling` design, and `data` gives the rows that a user's function reads.
    If the data chose the design, `rivals` are the others that intervals must look at. A shape is imposed
    on `shape_points` along its variable, unless it has a grid of its own, and a range on twice as many rows.
    """

    names: list[str]
    coordinates: Coordinates
    design: "Design | None" = None
    lower: Array | None = None
    upper: Array | None = None
    sampling: Sampling | None = None
    data: Callable[[], Any] = lambda: None
    rivals: tuple["Context", ...] = ()
    shape_points: int = 100
    #: Turns a `Counterfactual` into a target, if the model is a game.
    game: Callable[[Any], SmoothTarget] | None = None

    def with_rivals(self, weights: Callable[["Context"], Array]) -> Array:
        """Return rows of weights on the parameters, and beside them those on each rival's."""
        return np.hstack([weights(context) for context in (self, *self.rivals)])

    def target(self, row: Array) -> LinearTarget:
        """Express one row of `with_rivals` in theta."""
        if not self.rivals:
            return self.coordinates.target(row)
        contexts = (self, *self.rivals)
        parts = np.split(row, np.cumsum([len(context.names) for context in contexts])[:-1])
        own, *others = (each.coordinates.target(part) for each, part in zip(contexts, parts, strict=True))
        return replace(own, rivals=tuple(others))

    def linear(self, weights: Array, constant: float) -> LinearTarget:
        """Express weights on the parameters in theta. Those on controls alone mean the same to the rivals."""
        target = self.coordinates.target(weights, constant)
        if not self.rivals:
            return target
        design, own = self.require_design(weights), dict(zip(self.names, weights, strict=True))
        fine = self.rivals[-1].require_design(weights)
        controls = [
            name
            for term, part in design.terms.items()
            for name in design.names[part]
            if design.names[part] == fine.names[fine.terms[term]]
        ]
        if any(weight and name not in controls for name, weight in own.items()):
            return target
        rivals = (
            each.coordinates.target(np.array([own.get(n, 0.0) for n in each.names]), constant)
            for each in self.rivals
        )
        return replace(target, rivals=tuple(rivals))

    def require_design(self, asked: object) -> "Design":
        """Return the design, or explain that what was `asked` for needs one."""
        if self.design is None:
            raise NotAvailableError(
                f"{asked} refers to a fitted function of data variables, which only a regression built from "
                f"a formula has. State it in terms of the parameters, such as {self.names[-1]!r}, instead."
            )
        return self.design

    def counterfactual(self, asked: Any) -> SmoothTarget:
        if self.game is None:
            raise NotAvailableError(
                f"The target {str(asked)!r} is for an entry game, and this model is not one."
            )
        return self.game(asked)

    def require_sampling(self, asked: object) -> Sampling:
        if self.sampling is None:
            raise NotAvailableError(
                f"{asked} is an average over the rows of the data, and there are none here."
            )
        return self.sampling

    def between(self, matrix: Array, lower: Array, upper: Array, source: Callable[[int], str]) -> Constraints:
        """Express ``lower <= matrix @ params <= upper`` in theta; `source` names a row in messages."""
        size = np.abs(matrix).max(axis=1)
        with np.errstate(over="ignore"):
            # Dividing by the largest entry keeps the rows' lengths from overflowing later.
            low, high = np.array([lower, upper]) / np.where(size > 0, size, 1.0)
        never = (low > high) | (low == np.inf) | (high == -np.inf) | ((size == 0) & ((low > 0) | (high < 0)))
        if never.any():
            raise InputError(
                f"{source(int(never.argmax()))} is contradictory: no value of the parameters satisfies it. "
                "Correct it or leave it out."
            )
        real = size > 0
        matrix, low, high = matrix[real] / size[real, None], low[real], high[real]
        fixed = low == high
        sides = np.vstack([matrix[~fixed], -matrix[~fixed]]), np.concatenate([high[~fixed], -low[~fixed]])
        return Constraints.of(
            len(self.names),
            below=self.coordinates.rows(*sides),
            equal=self.coordinates.rows(matrix[fixed], high[fixed]),
        )
