"""Predictions of an entry game: the probability of each outcome, and the chance of two equilibria."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, Protocol

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.methods.critical import Tuning
from mominq._backend.methods.ends import End
from mominq._backend.methods.projection import upper_end
from mominq._backend.methods.set_estimate import upper_bound
from mominq._backend.problems.targets import Target
from mominq._checks import check_choice
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._core import View
from mominq.results._family import Method, MomentResults
from mominq.results._intervals import interval_frame
from mominq.results._prediction import PredictionResults
from mominq.results._source import Source


@dataclass(frozen=True, eq=False)
class Chance:
    """An outcome's probability in one kind of market, under the least and the most favourable selection.

    The two are one object where selection does not matter. `key` identifies the chance in plain data.
    """

    label: str
    key: Hashable
    smallest: Target
    largest: Target

    @property
    def distinct(self) -> list[Target]:
        return [self.smallest] if self.smallest is self.largest else [self.smallest, self.largest]


@dataclass(frozen=True, eq=False)
class Forecast:
    """What to predict: `chances` by kind of market and then outcome. A row's `kind` is -1 if it is NaN."""

    index: pd.Index
    kind: Array
    outcomes: list[str]
    chances: list[Chance]

    def spread(self, ends: Array) -> pd.DataFrame:
        """Give each row and outcome its chance's lower and upper end."""
        shape = (len(self.outcomes), 2)
        by_kind = np.vstack([np.clip(ends, 0, 1).reshape(-1, *shape), np.full((1, *shape), np.nan)])
        rows = self.index.repeat(len(self.outcomes))
        levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
        labels = np.tile(np.array(self.outcomes, dtype=object), len(self.index))
        index = pd.MultiIndex.from_arrays([*levels, labels], names=[*rows.names, "outcome"])
        return pd.DataFrame(by_kind[self.kind].reshape(-1, 2), index=index, columns=["lower", "upper"])


class Game(Source, Protocol):
    """An entry game, as its results see it."""

    def _outcome_names(self) -> list[str]: ...

    def _forecast(self, data: Any, outcomes: list[str]) -> Forecast: ...


def _end_job(view: View, sign: int, alpha: float | None) -> End:
    """Find the smallest chance's lower end or the largest one's upper end, calibrated for both at once."""
    targets = [target if sign > 0 else target.negated() for target in view.targets]
    target = targets[-1 if sign > 0 else 0]
    if alpha is None:
        end = upper_bound(view.problem, view.fit, target)
    else:
        end = upper_end(view.problem, view.fit, target, Tuning(alpha), jointly=targets)
    return end if sign > 0 else end.negated()


class EntryGameResults(MomentResults):
    """The results of an `EntryGame`: those of any model, with predictions of the outcomes' probabilities."""

    model: Game

    def predict(self, data: Any = None, *, outcome: str | list[str] | None = None) -> pd.DataFrame:
        """
        Estimate bounds on each outcome's probability, and on the chance of multiple equilibria.

        The bounds run over the estimated set of parameters and over every way of selecting an equilibrium.

        Parameters
        ----------
        data : DataFrame or dict, optional
            The covariates of some markets, untransformed. The default is the sample.
        outcome : str or list of str, optional
            For players a and b, any of "neither", "a only", "b only", "both" and "multiple equilibria".
            The default is all five.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, indexed by the row of `data` and then the outcome. A row
            with a missing value gives NaN.
        """
        return self._ends(self._forecast(data, outcome), None)

    def get_prediction(
        self, data: Any = None, *, method: Method = "auto", outcome: str | list[str] | None = None
    ) -> PredictionResults:
        """
        Estimate bounds on the outcomes' probabilities, with confidence intervals on request.

        Each interval covers one probability in one market, however equilibria are selected.

        Parameters
        ----------
        data, outcome
            As in `predict`. Each distinct market and outcome takes a search of its own.
        method : {"auto", "projection", "profile"}
            The method of the intervals; "auto" is calibrated projection.

        Returns
        -------
        PredictionResults
            With ``predicted``, ``conf_int(alpha)`` and ``summary_frame(alpha)``.
        """
        check_choice("method", method, Method)
        if method not in ("auto", "projection", "profile"):
            raise NotAvailableError(
                f'method="{method}" needs affine moments, and those of an entry game are not. '
                'Use method="projection" or "profile".'
            )
        forecast = self._forecast(data, outcome)
        interval = partial(self._profile_ends if method == "profile" else self._ends, forecast)
        return PredictionResults(
            self._ends(forecast, None), interval, "projection" if method == "auto" else method
        )

    def _contradiction(self, *restrictions: Any) -> NoReturn:
        try:
            super()._contradiction(*restrictions)
        except InputError as error:
            raise InputError(
                f"{error} In an entry game, effects= also fixes the rival effects' sign, and corr= the "
                "correlation's range."
            ) from None

    def _forecast(self, data: Any, outcome: Any) -> Forecast:
        names = self.model._outcome_names()
        wanted = (
            names if outcome is None else list(outcome) if pd.api.types.is_list_like(outcome) else [outcome]
        )
        if not wanted:
            raise InputError(f"outcome is empty. Name any of {names}, or leave it out for all.")
        for name in wanted:
            check_choice("outcome", name, names)
        return self.model._forecast(data, wanted)

    def _ends(self, forecast: Forecast, alpha: float | None) -> pd.DataFrame:
        """Estimate the bounds if `alpha` is None, and otherwise project."""
        chances = forecast.chances
        if alpha is not None:
            self._check_draws(self._problem)
            self._check_tail(alpha)

        def make_job(i: int) -> Callable[[], End]:
            return partial(_end_job, self._view(*chances[i // 2].distinct), 1 if i % 2 else -1, alpha)

        keys = [("chance", alpha, chance.key, sign) for chance in chances for sign in (-1, 1)]
        ends = self._run(keys, make_job, "Prediction")
        targets = {chance.label: chance.largest for chance in chances}
        frame = interval_frame(self, targets, list(zip(ends[::2], ends[1::2], strict=True)), alpha=alpha)
        return forecast.spread(frame.to_numpy(dtype=float))

    def _profile_ends(self, forecast: Forecast, alpha: float) -> pd.DataFrame:
        """Profile each chance. The test takes one target at a time, so two of them share alpha."""
        to_theta = self._context.coordinates.to_theta

        def interval(label: str, target: Target, level: float) -> Array:
            named = {label: lambda params: target.value(to_theta(params))}
            return self.conf_int_profile(named, alpha=level).to_numpy()[0]

        ends = []
        for chance in forecast.chances:
            found = [interval(chance.label, each, alpha / len(chance.distinct)) for each in chance.distinct]
            ends.append([found[0][0], found[-1][1]])
        return forecast.spread(np.array(ends))
