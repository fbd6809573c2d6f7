"""Bounds on the mean outcome under each treatment, when people may choose their own."""

from functools import cached_property
from typing import Any

import numpy as np

from mominq._backend.arrays import Array, covariance_root
from mominq._backend.families.treatment.cells import Cells
from mominq._backend.families.treatment.responses import Responses
from mominq._backend.problems.affine import AffineProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.constraints import Constraints
from mominq._backend.problems.coordinates import Coordinates
from mominq._backend.problems.space import ParameterSpace
from mominq._backend.settings import NO_SD, ROUNDOFF
from mominq._checks import check_limit
from mominq.exceptions import LimitError
from mominq.formula._selection import Missing, ModelData
from mominq.formula._treatments import Levels, as_formula, read_treatment
from mominq.models._base import MomentModel
from mominq.models._effect_fit import MOST_CELLS, problem_of_bounds
from mominq.models._treatment_assumptions import Assumptions
from mominq.models._treatment_fit import TreatmentFit
from mominq.results._source import Description, Recipe

_IF_CONTROLS = "These bounds take no controls. A covariate can be a monotone instrument, or pick a subset."


class TreatmentBounds(MomentModel):
    """
    Bounds on the mean outcome under each treatment, from no assumptions up to a randomized instrument.

    The parameters are ``mean[t]``, the mean outcome if everyone had the treatment t. For a treatment with two
    values there is also ``effect``, the second mean less the first.

    Parameters
    ----------
    endog : array_like
        The outcome.
    treatment : array_like
        The treatment that each row received: numbers, booleans, text or a category.
    instrument : array_like, optional
        A variable with a few values. Unless `assume` says otherwise, the mean outcome under each treatment is
        taken to be the same at all of them.
    assume : str or list of str, optional
        Any of:

        - "mtr", monotone response: a higher treatment lowers nobody's outcome.
        - "mts", monotone selection: under any one treatment, those who chose a higher one would do no worse
          on average. With an instrument, this holds at each of its values.
        - "miv": the means may differ with the instrument, but do not fall as it rises.
        - "independence": the instrument is as good as random, which gives Balke and Pearl's bounds. The
          outcome and the treatment must be binary.
        - "no_defiers": that, and a higher instrument lowers nobody's treatment.

        For the opposite direction, reverse the variable's order or sign.
    outcome_range : pair, optional
        The least and the greatest possible outcome, with None for no limit. An outcome that is 0 or 1 needs
        none, and nor does "mtr" with "mts".
    missing : {"none", "drop", "raise"}
        What to do with rows that have a missing value.
    groups : array_like, optional
        Each observation's cluster.
    weights : array_like, optional
        Sampling weights.

    Notes
    -----
    ``bounds`` holds the sample's own bounds. With an instrument they take the tightest of several cells, and
    so tend to be too narrow. ``conf_int`` allows for that.

    References
    ----------
    Manski, C. F. and Pepper, J. V. (2000). Monotone instrumental variables: with an application to the
    returns to schooling. Econometrica 68(4), 997-1010.

    Balke, A. and Pearl, J. (1997). Bounds on treatment effects from studies with imperfect compliance.
    Journal of the American Statistical Association 92(439), 1171-1176.

    Examples
    --------
    >>> res = smf.treatment_bounds("employed ~ trained | score", data, assume=["mts", "miv"]).fit()
    >>> print(res.summary())
    >>> res.test_specification()
    """

    _fitted = TreatmentFit

    def __init__(
        self,
        endog: Any,
        treatment: Any,
        instrument: Any = None,
        *,
        assume: Any = (),
        outcome_range: Any = None,
        missing: Missing = "none",
        groups: Any = None,
        weights: Any = None,
    ) -> None:
        formula, data = as_formula(endog=endog, treatment=treatment, instrument=instrument)
        self._build(
            formula, data, assume, outcome_range, missing=missing, eval_env=-1, groups=groups, weights=weights
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        assume: Any = (),
        outcome_range: Any = None,
        *,
        missing: Missing = "drop",
        subset: Any = None,
        eval_env: Any = None,
        groups: Any = None,
        weights: Any = None,
    ) -> "TreatmentBounds":
        """
        Build bounds on a treatment's effect from a formula.

        Parameters
        ----------
        formula : str
            ``"y ~ d"``, or with an instrument ``"y ~ d | z"``. Several instruments, as in ``z1 + z2``, are
            crossed. ``C(d, levels=["low", "high"])`` puts text in order.
        data : DataFrame or dict
            The variables.
        assume, outcome_range
            As in `TreatmentBounds`.
        missing, subset, eval_env, groups, weights
            As in `IntervalOLS.from_formula`, but without ``missing="bound"``.

        Returns
        -------
        TreatmentBounds
        """
        model = cls.__new__(cls)
        rows = {"missing": missing, "subset": subset, "groups": groups, "weights": weights}
        model._remember(
            formula, model._build(formula, data, assume, outcome_range, eval_env=eval_env, **rows)
        )
        return model

    def _build(self, formula: str, table: Any, assume: Any, outcome_range: Any, **options: Any) -> ModelData:
        self._data = data = read_treatment(formula, table, _IF_CONTROLS, True, **options)
        read, treatment, y = data.read, data.treatment, data.read.endog[:, 0]
        self._instrument = instrument = Levels.crossed(data.instruments, len(y))
        self._assumptions = assumed = Assumptions(assume, data, instrument)
        self._range = limits = assumed.limits(y, outcome_range)
        self._check_size()
        # The backend's outcome is of order one, and is 0 or 1 if it is binary.
        is_binary = bool(np.isfinite(limits).all() and ((y == limits[0]) | (y == limits[1])).all())
        self._origin = limits[0] if is_binary else float(read.sampling.mean(y))
        self._unit = limits[1] - limits[0] if is_binary else float(np.ptp(y)) or 1.0
        standard = (y - self._origin) / self._unit
        is_ordered = {"miv", "no_defiers"} & {*assumed.names}
        codes = instrument.codes if is_ordered else _by_size(instrument, standard + treatment.codes)
        cells = Cells(standard, treatment.codes, codes, read.sampling, np.arange(2.0 * is_binary))
        self._responses = Responses(cells, self._in_cells(limits), assumed.names)
        count = len(treatment.labels)
        #: Each parameter's weights on the means.
        self._on_means = np.vstack([np.eye(count), *[[-1.0, 1.0]] * (count == 2)])
        names = [f"mean[{_written(label)}]" for label in treatment.labels] + ["effect"] * (count == 2)
        arguments = {
            "formula": formula,
            "assume": assumed.given,
            "outcome_range": outcome_range,
            **read.arguments,
        }
        super().__init__(
            names, read.sampling, Recipe("from_formula", arguments), coordinates=self._coordinates(), endog=y
        )
        self.data.ynames = data.outcome
        if frail := [names[t] for t in self._responses.finite_by_absence]:
            self._doubts = (
                f"The outcome's range is open, and a bound on {', '.join(frail)} is finite only because some "
                "treatments never occur at some value of the instrument. Unless they cannot occur there, "
                "that side has no limit. Give both ends of outcome_range.",
            )
        return read

    def _in_cells(self, limits: tuple[float, float]) -> tuple[float, float]:
        return (limits[0] - self._origin) / self._unit, (limits[1] - self._origin) / self._unit

    def _check_size(self) -> None:
        treatment, instrument, names = self._data.treatment, self._instrument, {*self._assumptions.names}
        treatment.require_discrete("")
        instrument.require_discrete(
            "For a bound at one value of a continuous instrument, see IntersectionBounds."
        )
        remedy = f"Group the values of {' or '.join(filter(None, [treatment.name, instrument.name]))}."
        if (count := len(treatment.labels) * len(instrument.labels)) > MOST_CELLS:
            raise LimitError(f"The formula makes {count:,} cells, and the limit is {MOST_CELLS:,}. {remedy}")
        if names & {"miv", "independence"}:
            check_limit("moments", len(instrument.labels) ** 2, remedy)

    def _coordinates(self) -> Coordinates:
        """Measure each mean from the observed one, in units of the noise in its bounds."""
        cells, sd = self._responses.cells, np.zeros(self._responses.n_treatments)
        # Saved work is filed under these coordinates, so they rest on no correction that may be improved.
        for (t, _), estimate in self._responses.finite_sides.items():
            sd[t] = max(sd[t], cells.sampling.size.root_n * cells.sd(estimate))
        sd = np.where(sd > NO_SD, sd, 1.0)
        scale = self._unit * (np.abs(self._on_means) * sd).max(axis=1)
        mean = self._origin + self._unit * float(np.sum(cells.mass * cells.means))
        return Coordinates(np.diag(scale), mean * self._on_means.sum(axis=1))

    @cached_property
    def _possible(self) -> ParameterSpace:
        """The parameters that the outcome's range, and any monotone response, allow."""
        (n_params, count), coordinates = self._on_means.shape, self._context.coordinates
        box = [
            np.where(np.arange(n_params) < count, limit, side)
            for limit, side in zip(self._range, (-np.inf, np.inf), strict=True)
        ]
        falls = -np.diff(np.eye(count, n_params), axis=0)[: count * ("mtr" in self._assumptions.names)]
        defined = (np.eye(n_params) - self._on_means @ np.eye(count, n_params))[count:]
        below, equal = (coordinates.rows(rows, np.zeros(len(rows))) for rows in (falls, defined))
        return ParameterSpace.of(
            n_params, *coordinates.box(*box)[:2], Constraints.of(n_params, below=below, equal=equal)
        )

    def _problem(self, bootstrap: Bootstrap) -> AffineProblem:
        responses, cells = self._responses, self._responses.cells
        sides, unit = responses.finite_sides, np.eye(responses.n_treatments)
        estimates = np.reshape([*sides.values()], (-1, cells.width))
        values = np.array([responses.estimated(unit[t])[int(sign > 0)] for t, sign in sides])
        factor, sd = cells.factor(estimates), cells.errors(estimates).at(1.0)
        return self._problem_of(values, covariance_root(factor.T @ factor) * sd, bootstrap)

    def _problem_of(self, values: Array, factor: Array, bootstrap: Bootstrap) -> AffineProblem:
        """Take a value and its noise, in the cells' units, for each side that has a bound."""
        unit = np.eye(len(self.param_names))
        rows = np.reshape([sign * unit[t] for t, sign in self._responses.finite_sides], (-1, len(unit)))
        values = self._origin * rows.sum(axis=1) + self._unit * values
        return problem_of_bounds(self, rows, values, self._unit * factor, self._possible, bootstrap)

    def _moment_names(self) -> list[str]:
        return [
            f"{self.param_names[t]}: {'upper' if sign > 0 else 'lower'}"
            for t, sign in self._responses.finite_sides
        ]

    def _describe(self) -> Description:
        data, assumed, treatment = self._data, self._assumptions, self._data.treatment
        notes = [f"mean[t] is the mean of {data.outcome} if everyone had {treatment.name} = t"]
        notes[0] += (
            ", and effect is {1} - {0}.".format(*self.param_names) if len(treatment.labels) == 2 else "."
        )
        notes += [*assumed.sentences(), *data.read.notes, *self._if_wider()]
        if self._responses.has_rivals:
            notes.append(
                "The bounds take the tightest of several estimates, and so tend to be too narrow, above all "
                "where cells are small. The intervals allow for that."
            )
        moments = f"a lower and an upper bound for each of {len(treatment.labels)} treatments"
        if data.instruments:
            moments += f", from {len(self._instrument.labels)} values of {self._instrument.name}"
        title = "Balke-Pearl Bounds" if "independence" in assumed.names else "Treatment Effect Bounds"
        return Description(
            title,
            assumed.listed(self._range),
            moments,
            data.outcome,
            data.read.n_dropped,
            tuple(notes),
            "Too few rows had that treatment to show their variance. Pool it, or give outcome_range.",
            "The end is set by the outcome's range, monotone response or a restriction, not by the data.",
        )

    def _if_wider(self) -> list[str]:
        """Say so if the monotone instrument seems to have widened the bounds of monotone selection."""
        names, cells = self._assumptions.names, self._responses.cells
        if not {"mts", "miv"} <= {*names}:
            return []
        pooled = Responses(
            cells.pooled(), self._in_cells(self._range), [name for name in names if name != "miv"]
        )
        if all(
            side.value <= pooled.sides[key].value + ROUNDOFF for key, side in self._responses.sides.items()
        ):
            return []
        return [
            f"Some bounds are wider than they are without {self._instrument.name}. Monotone selection is "
            "here assumed at each of its values, which neither implies nor follows from it in the whole "
            "population."
        ]


def _by_size(instrument: Levels, values: Array) -> Array:
    """Number an instrument's values by what they hold, so that their labels cannot move the draws."""
    keys = np.round(np.bincount(instrument.codes, values), 6), np.bincount(instrument.codes)
    return np.argsort(np.lexsort(keys))[instrument.codes]


def _written(label: Any) -> str:
    if not isinstance(label, float):
        return str(label)
    # A number that was stored in single precision has only seven digits that mean anything.
    return f"{float(str(np.float32(label))) if np.float32(label) == label else label:.15g}"
