"""The estimated identified set."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import pandas as pd

from mominq._backend.methods.ends import End
from mominq._backend.methods.set_estimate import upper_bound
from mominq._backend.problems.targets import Target
from mominq._checks import check_nonnegative
from mominq.results._core import ResultsCore, View, target_key
from mominq.results._intervals import Ends, interval_frame


def _bound_job(view: View, sign: int, slack: float) -> End:
    target = view.targets[0] if sign > 0 else view.targets[0].negated()
    end = view.lifted(upper_bound(view.problem, view.fit, target, slack))
    return end if sign > 0 else end.negated()


class SetEstimates(ResultsCore):
    """``bounds`` and ``estimate_bounds``."""

    @property
    def bounds(self) -> pd.DataFrame:
        """The estimated identified set, parameter by parameter, in the columns ``lower`` and ``upper``."""
        return self.estimate_bounds()

    def estimate_bounds(self, target: Any = None, slack: float = 0) -> pd.DataFrame:
        """
        Estimate the range of a target over the identified set.

        Parameters
        ----------
        target : str, array_like, callable, feature, list or dict, optional
            What to bound. The default is every parameter.
        slack : float, default 0
            Standard errors by which each moment may be violated, on top of ``relaxation``. A slack that
            grows slowly with the sample, such as ``sqrt(log(nobs))``, gives the consistent set estimator
            of Chernozhukov, Hong and Tamer (2007).

        Returns
        -------
        DataFrame
            One row for each target, with the columns ``lower`` and ``upper``. These are estimates, not
            confidence limits.
        """
        check_nonnegative("slack", slack)
        targets = self._targets(target)
        return interval_frame(self, targets, self._bound_ends(list(targets.values()), slack), alpha=None)

    def _estimation_view(self, target: Target) -> View:
        """Return the problem for a target's bounds. Unlike an interval's, it may be chosen by the data."""
        return self._view(target)

    def _bound_ends(self, targets: list[Target], slack: float) -> list[Ends]:
        keys: list[Hashable | None] = []
        for target in targets:
            key = target_key(target)
            keys += [None if key is None else ("bounds", float(slack), key, sign) for sign in (-1, 1)]

        def make_job(i: int) -> Callable[[], End]:
            return partial(_bound_job, self._estimation_view(targets[i // 2]), 1 if i % 2 else -1, slack)

        ends = self._run(keys, make_job, "Bounds")
        return list(zip(ends[::2], ends[1::2], strict=True))
