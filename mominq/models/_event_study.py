"""An event study's effects when trends need not be parallel."""

from typing import Any, TypeVar

import numpy as np

from mominq._backend.arrays import covariance_root
from mominq._backend.families.event.rows import Rows, differences
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.base import Layout
from mominq._backend.problems.bootstrap import Bootstrap, Tails
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.noise import FactorNoise
from mominq._backend.settings import NO_SD
from mominq._checks import check_alpha, check_nonnegative
from mominq.exceptions import InputError
from mominq.formula._frames import counted
from mominq.models._base import MomentModel
from mominq.models._estimates import NoRows, read_estimates
from mominq.models._event_fit import EventFit
from mominq.models._event_inputs import read_timeline
from mominq.models._event_regression import read_fit
from mominq.results._results import MomentResultsWrapper
from mominq.results._source import Description, Recipe
from mominq.results.plots.studies import plot_event_study

_Study = TypeVar("_Study", bound="EventStudy")


class EventStudy(MomentModel):
    """
    The effects in an event study, when trends may differ between the treated and the others.

    Each estimate is the period's effect plus the difference in trends, and there is no effect up to the
    reference period. The parameters are ``effect[period]`` for each later one. Give ``fit`` a restriction on
    the difference: `smoothness` or `relative_magnitudes`. With none, trends are parallel.

    Parameters
    ----------
    estimates : array_like or Series
        The coefficient of each period but the reference.
    cov : array_like or DataFrame
        Their covariance. A frame is matched to a Series by its labels, and may hold other coefficients too.
    periods : list
        The period of each estimate, in any order: numbers, dates or pandas periods. With the reference they
        must be evenly spaced, if changes between them are to be bounded.
    reference : number, date or Period
        The period that the regression leaves out: the last in which there is no effect.
    nobs : int, optional
        The regression's number of rows, for tables, and for methods whose tuning needs it.
    n_clusters : float, optional
        The effective number of clusters behind `cov`. With T treated and C other clusters of one size, it is
        about ``min(T, C)`` if one group is much the smaller, and ``T + C`` if they are equal. It changes no
        interval, but a warning says if they are too few. `from_results` works it out.

    References
    ----------
    Rambachan, A. and Roth, J. (2023). A more credible approach to parallel trends. Review of Economic
    Studies 90(5), 2555-2591.

    Examples
    --------
    >>> study = mq.EventStudy(estimates, cov, periods=[-3, -2, 0, 1], reference=-1)
    >>> study.fit(mq.relative_magnitudes(1)).summary(target={"mean": [0.5, 0.5]})
    """

    _fitted = EventFit

    def __init__(
        self,
        estimates: Any,
        cov: Any,
        *,
        periods: Any,
        reference: Any,
        nobs: int | None = None,
        n_clusters: float | None = None,
    ) -> None:
        values, covariance, labels = read_estimates(estimates, cov, "estimates")
        self._timeline = line = read_timeline(periods, reference, labels, len(values))
        self._estimates, covariance = values[line.order], covariance[np.ix_(line.order, line.order)]
        self._root, self._errors = covariance_root(covariance), np.sqrt(np.diag(covariance))
        if not self._errors.all():
            raise InputError(
                f"The estimate for the period {line.periods[int(self._errors.argmin())]} has no variance. If "
                "the regression left it out, it is the reference, and there can be only one."
            )
        if n_clusters is not None:
            check_nonnegative("n_clusters", n_clusters, strict=True)
        self._n_clusters, sampling, after = n_clusters, NoRows(nobs), slice(line.n_before, None)
        arguments = {"estimates": self._estimates, "cov": covariance, "periods": line.periods}
        arguments |= {"reference": line.reference, "nobs": nobs, "n_clusters": n_clusters}
        super().__init__(
            [f"effect[{label}]" for label in line.labels[line.n_before + 1 :]],
            sampling,
            Recipe("__init__", arguments),
            coordinates=Coordinates(
                np.diag(sampling.size.root_n * self._errors[after]), self._estimates[after]
            ),
            endog=self._estimates,
        )

    @classmethod
    def from_results(cls: type[_Study], fit: Any, terms: Any, *, reference: Any) -> _Study:
        """
        Take the estimates and their covariance from a fitted regression.

        Parameters
        ----------
        fit : results
            From statsmodels, linearmodels or pyfixest, with the covariance that you would report. Its design
            tells how many clusters carry each coefficient, and intervals warn if they are too few.
        terms : dict
            For each period but the reference, the name of its coefficient.
        reference : number, date or Period
            The period that the regression leaves out.

        Returns
        -------
        EventStudy
        """
        return cls(**read_fit(fit, terms), reference=reference)

    def fit(self, restrictions: Any = None, **options: Any) -> MomentResultsWrapper:
        """
        Bound the effects. Intervals and tests are computed later, when asked for.

        Parameters
        ----------
        restrictions : Trend or list, optional
            `smoothness` or `relative_magnitudes`. A list may hold both, and linear restrictions on the
            effects. With neither, trends are parallel after the reference.
        **options
            As for any model: ``n_boot``, ``rng``, ``n_jobs`` and ``progress``.

        Returns
        -------
        MomentResults
            Its ``bounds`` are NaN if the estimates break the restriction. Its intervals are valid even then.
        """
        return super().fit(restrictions=restrictions, **options)

    def plot(self, restrictions: Any = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """
        Draw each period's estimate and its usual interval, and beside them any that a restriction gives.

        Parameters
        ----------
        restrictions : Trend or list, optional
            As in `fit`.
        alpha : float, default 0.05
            One minus the confidence level of each interval.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Figure
        """
        check_alpha(alpha)
        line, store = self._timeline, None if restrictions is None else self.fit(restrictions)._store
        centres, margins = np.insert(
            [self._estimates, Tails().above(alpha / 2) * self._errors], line.n_before, 0, 1
        )
        return plot_event_study(line.labels, line.n_before, centres, margins, store, alpha, ax)

    def _differences(self, order: int) -> Rows:
        return differences(self._timeline.n_before, self._timeline.n_after, order)

    def _spread(self, rows: Rows) -> Any:
        """Return each row's standard error: 0 if it is only the rounding of terms that cancel."""
        sd = np.linalg.norm(self._root @ rows.A.T, axis=0)
        return sd * (sd > NO_SD * (np.abs(rows.A) @ self._errors))

    def _problem_of(self, rows: Rows, bootstrap: Bootstrap, are_equal: bool = False) -> AffineProblem:
        """The difference in trends is the estimates less the effects, so each row is affine in those."""
        line, size = self._timeline, self._sampling.size
        before, after = rows.A[:, : line.n_before], rows.A[:, line.n_before :]
        loadings = size.root_n * self._root @ rows.A.T * (self._spread(rows) > 0)
        return AffineProblem.with_exact_moments(
            -after @ self._context.coordinates.matrix,
            rows.d - before @ self._estimates[: line.n_before],
            FactorNoise(loadings[:, :, None], np.array([line.n_after])),
            Layout(len(rows.d), len(rows.d) * are_equal),
            self._space(),
            size,
            bootstrap,
        )

    def _problem(self, bootstrap: Bootstrap) -> AffineProblem:
        return self._problem_of(self._differences(0).after, bootstrap, True)

    def _names_of(self, rows: Rows) -> list[str]:
        labels = np.array(self._timeline.labels)[rows.last + self._timeline.n_before]
        return [f"{label}, {name}" for label, name in zip(labels, rows.names, strict=True)]

    def _moment_names(self) -> list[str]:
        return self._names_of(self._differences(0).after)

    def _describe(self) -> Description:
        line = self._timeline
        return Description(
            "Event Study",
            "no effect up to the reference period, and parallel trends after it",
            f"{counted(line.n_before, 'period')} before the reference, {line.labels[line.n_before]}, and "
            f"{line.n_after} after it",
            if_unbounded="A finite M closes both sides.",
        )
