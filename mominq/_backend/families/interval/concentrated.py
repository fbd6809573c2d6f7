"""The unconditional moments of interval IV, net of the controls that a question leaves alone."""

from dataclasses import replace
from functools import partial

from ...problems.affine import AffineProblem
from ...problems.bootstrap import Bootstrap
from ...problems.controls import Controls, Reduction, variance_left
from ...problems.space import ParameterSpace
from .directions import Directions, Needs
from .moments import IntervalMoments


def concentrated(
    moments: IntervalMoments,
    directions: Directions,
    controls: Controls,
    needs: Needs,
    bootstrap: Bootstrap,
    refit: bool,
) -> tuple[AffineProblem, Reduction]:
    """Return the problem in the other coefficients, with no constraint imposed, and the map back to theta.

    With `refit`, the noise is that at the best fit of the exogenous regressors that stay.
    """
    sample, reduction = (
        moments.sample.without(controls),
        controls.reduction(moments.frame, moments.sample.outcome_fit),
    )
    net = moments.on(sample, refit * controls.n_exogenous)
    space = ParameterSpace.of(sample.n_params, center=sample.center)
    build = partial(net.problem, space=space, bootstrap=bootstrap)
    needs = replace(
        needs,
        targets=tuple(map(reduction.target, needs.targets)),
        constraints=reduction.constraints(needs.constraints),
    )
    chosen = directions.without(controls, sample).complete(needs, partial(build, exact=True))
    left = variance_left(moments.sample.x @ controls.dropped, sample.z, sample.sampling)
    return build(chosen, exact=False).with_variances_over(left), replace(reduction, left=left)
