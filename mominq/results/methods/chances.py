"""Bounds and intervals for the probabilities of a game's outcomes."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.inference.calibrated_projection import Calibration
from mominq._backend.problems.targets import Target
from mominq._backend.search.ends import End
from mominq.exceptions import LimitError, NotAvailableError
from mominq.results._fitted import bound_job
from mominq.results._prediction import PredictionResults
from mominq.results._source import Band, Method
from mominq.results._store import Store
from mominq.results._work import request
from mominq.results.methods import profile, projection
from mominq.results.methods.bands import check_band
from mominq.results.methods.intervals import interval_frame

# Above the first number of chances, searches are avoided if they can be, and above the second refused.
_MANY, _MOST_SEARCHED = 200, 2000
# The estimated set is as good as a point if the chances vary this little over it, on average.
_NEGLIGIBLE = 0.005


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
    """What to predict: chances by kind of market and then outcome. A row's `kind` is -1 if it is NaN.

    `listed` makes the chances as targets, and `at` gives all their ends at one theta, which is far quicker.
    If they `are_cheap`, any number may be searched for.
    """

    index: pd.Index
    kind: Array
    outcomes: list[str]
    listed: Callable[[], list[Chance]]
    at: Callable[[Array], Array]
    are_cheap: bool

    @property
    def size(self) -> int:
        return (int(self.kind.max(initial=-1)) + 1) * len(self.outcomes)

    @cached_property
    def chances(self) -> list[Chance]:
        if self.size > _MOST_SEARCHED and not self.are_cheap:
            raise LimitError(
                f"These markets and outcomes make {self.size:,} chances, each of which takes two searches, "
                f"and the limit is {_MOST_SEARCHED:,}. Pass fewer markets, or name an outcome. For averages "
                "use pred_table() or mq.entry_probability, and for every market at one point, "
                "res.model.predict(res.params)."
            )
        return self.listed()

    def spread(self, ends: Array) -> pd.DataFrame:
        """Give each row and outcome its chance's lower and upper end."""
        shape = (len(self.outcomes), 2)
        by_kind = np.vstack([np.clip(ends, 0, 1).reshape(-1, *shape), np.full((1, *shape), np.nan)])
        rows = self.index.repeat(len(self.outcomes))
        levels = [rows.get_level_values(level) for level in range(rows.nlevels)]
        labels = np.tile(np.array(self.outcomes, dtype=object), len(self.index))
        index = pd.MultiIndex.from_arrays([*levels, labels], names=[*rows.names, "outcome"])
        return pd.DataFrame(by_kind[self.kind].reshape(-1, 2), index=index, columns=["lower", "upper"])


def predict_chances(store: Store, forecast: Forecast, method: Method) -> PredictionResults:
    if method not in ("auto", "projection", "profile"):
        why = "needs affine moments, and those of an entry game are not"
        why = "is not offered for the chances of outcomes" if method == "robust" else why
        raise NotAvailableError(f'method="{method}" {why}. Use method="projection" or "profile".')

    def interval(alpha: float, band: Band) -> pd.DataFrame:
        check_band(band, method)
        if method == "profile":
            return _profile_ends(store, forecast, alpha)
        return _ends(store, forecast, alpha, band == "uniform")

    bounds = _at_extremes(store, forecast) if forecast.size > _MANY and not forecast.are_cheap else None
    chosen = "projection" if method == "auto" else method
    return PredictionResults(_ends(store, forecast, None) if bounds is None else bounds, interval, chosen)


def _at_extremes(store: Store, forecast: Forecast) -> pd.DataFrame | None:
    """Return the bounds over the points that give the parameters' own, if those are all but one point.

    That is usual where the moments had to be loosened.
    """
    ends = store.fitted.bounds([*store.targets(None).values()], 0.0)
    points = [end.theta for pair in ends for end in pair if end is not None and end.theta is not None]
    least = most = forecast.at(store.fitted.estimate[0])
    for chances in map(forecast.at, points):
        least, most = np.minimum(least, chances), np.maximum(most, chances)
        if np.mean(most - least) > _NEGLIGIBLE:
            return None
    return forecast.spread(np.stack([least[..., 0], most[..., 1]], axis=-1))


def _ends(store: Store, forecast: Forecast, alpha: float | None, is_uniform: bool = False) -> pd.DataFrame:
    """Find the smallest chance's lower end and the largest one's upper end; with no `alpha`, the bounds.

    Chances soon span every direction, which leaves nothing to calibrate along. So a uniform band is the
    projection of the confidence set for all the parameters.
    """
    chances = forecast.chances
    if alpha is not None:
        store.fitted.check_tail(alpha)
    is_uniform &= len(chances) > 1

    def make_job(i: int) -> Callable[[], End]:
        view, (position, sign) = store.view(*chances[i // 2].distinct), (-1, 1) if i % 2 else (0, -1)
        if alpha is None:
            return partial(bound_job, view, position, sign)
        tuning = Calibration(alpha, rho=0.0 if is_uniform else None)
        return partial(projection.end_job, store.fitted.drawn(view), position, sign, tuning)

    name = "uniform chance" if is_uniform else "chance"
    keys = [request(name, chance.key, alpha=alpha, sign=sign) for chance in chances for sign in (-1, 1)]
    ends = store.work.run(keys, make_job, "Prediction")
    targets = {chance.label: chance.largest for chance in chances}
    frame = interval_frame(store, targets, list(zip(ends[::2], ends[1::2], strict=True)), alpha=alpha)
    return forecast.spread(frame.to_numpy(dtype=float))


def _profile_ends(store: Store, forecast: Forecast, alpha: float) -> pd.DataFrame:
    """Profile each chance. The test takes one target at a time, so two of them share alpha."""
    to_theta = store.context.coordinates.to_theta

    def interval(label: str, target: Target, level: float) -> Array:
        named = {label: lambda params: target.value(to_theta(params))}
        return profile.intervals(store, named, level, {}).to_numpy()[0]

    ends = []
    for chance in forecast.chances:
        found = [interval(chance.label, each, alpha / len(chance.distinct)) for each in chance.distinct]
        ends.append([found[0][0], found[-1][1]])
    return forecast.spread(np.array(ends))
