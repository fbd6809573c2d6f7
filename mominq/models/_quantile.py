"""Quantile regression of an outcome that is seen only as an interval."""

import numbers
from typing import Any

import numpy as np

from mominq._backend.arrays import Array, probe
from mominq._backend.families.quantile.canonical import CanonicalSample
from mominq._backend.families.quantile.moments import Edges, QuantileProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.settings import EXOGENOUS
from mominq._checks import check_choice, check_limit
from mominq.exceptions import InputError
from mominq.formula._frames import counted
from mominq.formula._reading import Missing, read_arrays, read_formulas
from mominq.formula._selection import ModelData
from mominq.formula._syntax import split_formula
from mominq.models._interval_conditioning import Instruments, Moments
from mominq.models._interval_outcome import BracketedOutcomeModel
from mominq.models._quantile_fit import QuantileFit
from mominq.models._row_instruments import RowInstruments
from mominq.results._source import Description

# A cell or a bin needs ``rows * q * (1 - q)`` of at least this, for its count to be about normal.
_LEAST_VARIANCE = 10
# Searches also start this many standard deviations away along each endogenous regressor.
_DISTANCES = (2.0, 300.0)


class IntervalQuantReg(BracketedOutcomeModel):
    """
    Quantile regression of an outcome that is known only to lie between two bounds.

    An open top bracket needs no cap, so long as the quantile mostly lies below it.

    Parameters
    ----------
    endog : array_like
        The lower and the upper bound, n by 2. They may be equal or infinite. One column of numbers is
        point data, and one column of pandas intervals gives both bounds.
    exog : array_like
        All the regressors, n by d. No intercept is added.
    instrument : array_like, optional
        All the instruments, the exogenous regressors among them.
    q : float, default 0.5
        The quantile, between 0 and 1.
    moments : {"auto", "conditional", "unconditional"}
        "unconditional" bounds the coefficients that a quantile regression of the exact outcome would give,
        which assumes nothing. "conditional" assumes that the quantile is linear, given the regressors or the
        instruments: the bounds are narrower, and the data may reject the model. "auto" chooses as in
        `IntervalIV`.
    outcome_range, missing, groups, weights, param_bounds, param_scale
        As in `IntervalOLS`. With ``outcome_range=(None, None)``, a missing end is an open one.

    Attributes
    ----------
    q : float
        The quantile.
    moments : {"unconditional", "conditional"}
        The moments in use.

    Examples
    --------
    >>> res = smf.interval_quantreg("lo + hi ~ educ + age", mq.datasets.load_anes_income(cap=None)).fit()
    >>> res.bounds
    >>> res.plot_quantiles("educ")
    """

    _fitted = QuantileFit

    def __init__(
        self,
        endog: Any,
        exog: Any,
        instrument: Any = None,
        *,
        q: float = 0.5,
        moments: Moments = "auto",
        outcome_range: Any = None,
        missing: Missing = "none",
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> None:
        _check(q, moments)
        design = {"groups": groups, "weights": weights, "missing": missing}
        data = read_arrays(endog, exog, instrument, interval=True, outcome_range=outcome_range, **design)
        self._build(data, None, q, moments, param_bounds, param_scale)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        q: float = 0.5,
        *,
        moments: Moments = "auto",
        outcome_range: Any = None,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
        param_bounds: Any = None,
        param_scale: Any = None,
    ) -> "IntervalQuantReg":
        """
        Build a quantile regression of a bracketed outcome from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"lo + hi ~ x + w"``, or with instruments ``"lo + hi ~ x + w | z + w"``.
        data : DataFrame or dict
            The variables.
        q, moments
            As in `IntervalQuantReg`.
        outcome_range, missing, subset, eval_env, groups, weights, param_bounds, param_scale
            As in `IntervalOLS.from_formula`.

        Returns
        -------
        IntervalQuantReg
        """
        _check(q, moments)
        parts, model = split_formula(formula), cls.__new__(cls)
        sides = [parts.regressors], [] if parts.instruments is None else [parts.instruments]
        rows = {"missing": missing, "subset": subset, "groups": groups, "weights": weights}
        read = read_formulas(
            data,
            parts.outcomes,
            *sides,
            interval=True,
            outcome_range=outcome_range,
            eval_env=eval_env,
            **rows,
        )
        model._build(read, formula, q, moments, param_bounds, param_scale)
        return model

    def fit(self, *, q: float | None = None, **options: Any) -> Any:
        """
        Estimate the identified set. Intervals and tests are computed later, when asked for.

        Parameters
        ----------
        q : float, optional
            Another quantile than the model's, as statsmodels' ``QuantReg.fit`` takes it.
        **options
            As for any model: ``restrictions``, ``n_boot``, ``rng``, ``n_jobs`` and the rest.

        Returns
        -------
        MomentResults
        """
        if q is None or q is self.q:
            return super().fit(**options)
        build: Any = type(self) if self.formula is None else self.from_formula
        other = build(**self._recipe.arguments | {"q": q})
        other._table = self._table
        return other.fit(**options)

    def _build(
        self,
        data: ModelData,
        formula: str | None,
        q: float,
        moments: Moments,
        param_bounds: Any,
        param_scale: Any,
    ) -> None:
        self.q = q = float(q)
        regressors, whitening = self._read(
            data, "from_formula", formula, param_bounds, param_scale, q=q, moments=moments
        )
        sampling, self._has_instruments = data.sampling, bool(data.instruments)
        design, self._is_exact = (data.instruments or data.regressors)[0], self._sample.outcome.is_point
        canonical = CanonicalSample.of(
            data.endog,
            (data.regressors[0].matrix, regressors),
            (design.matrix, whitening) if data.instruments else None,
            sampling,
        )
        # From here on its rows are not in the order of `_sampling`, so it is read with its own.
        self._sample, self._units = canonical.sample, canonical.units
        source = Instruments(design, whitening, "instruments" if data.instruments else "regressors")
        self._notes: tuple[str, ...] = ()
        if moments == "auto":
            chosen = source.conditioning(moments, self._is_exact)
            moments, self._notes = "conditional" if chosen.partitions else "unconditional", chosen.notes
        self.moments, fewest = moments, _LEAST_VARIANCE / (q * (1 - q))
        # The weights are those of a regression on the instruments, so no first stage is fitted.
        names = [f"weights of {design.names[k]}" for k in whitening.order]
        weights = dict(zip(names, canonical.weights[np.argsort(canonical.rows)].T, strict=True))
        self._instruments = RowInstruments.of(
            source if moments == "conditional" else None, weights, sampling, fewest
        )
        if sampling.groups is not None:
            size = 2.0 * sampling.size.n_clusters * len(self._instruments.names)
            check_limit("numbers in one array", size, 'Use moments="unconditional".')
        x, shift = self._frame.rows_on_params(self._sample.x, np.zeros(sampling.nobs))
        self._edges = Edges(
            x,
            canonical.ends + shift[:, None],
            _places(canonical.regressors),
            self._instruments.matrix[canonical.rows],
            q,
            self._sample.sampling,
            canonical.touch,
        )

    def _start(self, fit: Array) -> Array:
        """Shift a phi so that a share q of the midpoints lies below its fit."""
        sample = self._sample
        level = np.quantile(sample.outcome.middle - sample.x @ fit, self.q)
        return fit + level * sample.sampling.mean(sample.x)

    def _problem(self, bootstrap: Bootstrap) -> QuantileProblem:
        sample, to_theta = self._sample, self._frame.to_params
        _, correlations, axes = np.linalg.svd(sample.first_stage, full_matrices=False)
        endogenous = np.vstack([axes[correlations < EXOGENOUS], -axes[correlations < EXOGENOUS]])
        # Weak instruments may leave pieces anywhere along the endogenous regressors.
        others = [sample.outcome_fit + distance * axis for axis in endogenous for distance in _DISTANCES]
        fits = [sample.outcome_fit, *[sample.center] * self._has_instruments, *others]
        starts = np.array([*map(self._start, fits)])
        # Against fixed brackets, a flatter and a steeper fit can each reach furthest.
        lobes = np.vstack([-sample.outcome_fit, sample.outcome_fit, endogenous]) @ self._frame.matrix.T
        on_cells = self._instruments.cells is not None and not self._has_instruments
        space, is_conditional = self._own_space(starts[0]), self.moments == "conditional"
        return QuantileProblem(
            self._edges, self._units, space, bootstrap, to_theta(starts), lobes, is_conditional, on_cells
        )

    def _moment_names(self) -> list[str]:
        return [f"{name}: {side}" for side in ("lower", "upper") for name in self._instruments.names]

    def _describe(self) -> Description:
        notes, n_open = [*self._data_notes, *self._notes], len(self._sample.outcome.open_rows)
        notes += [f"The outcome has an open end in {counted(n_open, 'row')}, and no cap is assumed."] * bool(
            n_open
        )
        if self._edges.is_coarse:
            notes.append(
                "The regressors and the brackets take few values, so projection uses the uncalibrated level."
            )
        assumption = f"P(u <= 0 | {'z' if self._has_instruments else 'x'}) = {self.q:g}"
        if self.moments == "unconditional":
            assumption = f"none: best linear predictor of the {self.q:g} quantile"
            assumption = f"E[z (1(u <= 0) - {self.q:g})] = 0" if self._has_instruments else assumption
        return Description(
            "Interval Quantile Regression",
            assumption,
            f"{self.moments}: a pair of inequalities on {self._instruments.summary}",
            self._outcome_name,
            self._n_dropped,
            tuple(notes),
            "Too few rows lie on that side of the quantile, or the instruments are weak. A restriction can "
            "close that side.",
        )


def _check(q: Any, moments: Moments) -> None:
    if isinstance(q, bool) or not isinstance(q, numbers.Real) or not 0 < float(q) < 1:
        raise InputError(f"q={q!r} must be one number strictly between 0 and 1. For the median write q=0.5.")
    check_choice("moments", moments, Moments)


def _places(matrix: Array) -> Array:
    """Number the distinct rows."""
    key = np.zeros(len(matrix))
    for column, weight in zip(matrix.T, probe(matrix.shape[1]), strict=True):
        key += weight * (column - column[0]) / (np.ptp(column) or 1.0)
    return np.unique(key, return_inverse=True)[1]
