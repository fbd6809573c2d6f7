"""Intervals and bands around a conditional moment model's unrestricted estimate, taken to be normal."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mominq._backend.inference.bands import sup_t, under
from mominq._backend.problems.targets import LinearTarget, Target
from mominq._backend.search.ends import End
from mominq._backend.search.polyhedra import ranges_within
from mominq.results._source import Rows

if TYPE_CHECKING:
    from mominq.models._conditional_fit import ConditionalFit


def pointwise(fitted: "ConditionalFit", targets: Sequence[Target], alpha: float) -> list[tuple[End, End]]:
    """Allow for a sieve's dimension having been chosen from the data."""
    choice = fitted.model._sieves.choice
    assert choice is not None
    return _around(fitted, targets, choice.pointwise(alpha))


def uniform(
    fitted: "ConditionalFit", targets: Sequence[LinearTarget], rows: Rows, alpha: float
) -> list[tuple[End, End]]:
    """Return the band of the largest t ratio, cut down to the curves in it that meet the restrictions."""
    sieves, gmm, weights = fitted.model._sieves, fitted.gmm, np.array([each.weights for each in targets])
    critical = sup_t(weights @ gmm.influence, fitted.bootstrap, alpha)
    if (choice := sieves.choice) is not None:
        designs = {k: sieves.designs[k] for k in choice.errors}
        own = {k: rows(replace(fitted.model._context, design=d, names=d.names)) for k, d in designs.items()}
        own = {k: each[np.isfinite(each).all(axis=1)] for k, each in own.items()}
        critical = max(critical, choice.uniform(own, fitted.bootstrap, alpha))
    ends = _around(fitted, targets, critical)
    if not fitted.space.as_constraints():
        return ends
    return ranges_within(fitted.space, targets, gmm.theta, [high for _, high in ends])


def _around(fitted: "ConditionalFit", targets: Sequence[Target], critical: float) -> list[tuple[End, End]]:
    choice, theta, ends = fitted.model._sieves.choice, fitted.gmm.theta, []
    fitted.units(targets)  # in one pass over the data
    for target, error in zip(targets, fitted.errors_of(targets), strict=True):
        tails, value = fitted.tails([target]), target.value(theta)
        reach = under(tails, critical) + (0.0 if choice is None else tails.scale * choice.allowance)
        ends.append((End(value - reach * error, critical=reach), End(value + reach * error, critical=reach)))
    return ends
