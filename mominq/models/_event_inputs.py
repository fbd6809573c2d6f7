"""An event study's periods, and its estimates as other packages hold them."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._checks import suggestion
from mominq._spec.values import brief
from mominq.exceptions import InputError

# Gaps between periods may differ by this share, as those of months written as fractions of a year do.
_UNEVEN = 1e-3
# A coefficient is identified if its own row of the design's projection is within this of the identity's.
_IDENTIFIED = 1e-6


class Timeline(NamedTuple):
    """The estimates' periods in order, where each stood as given, and how many precede the reference."""

    periods: list[Any]
    order: Array
    reference: Any
    n_before: int

    @property
    def n_after(self) -> int:
        return len(self.periods) - self.n_before

    @property
    def every(self) -> list[Any]:
        return [*self.periods[: self.n_before], self.reference, *self.periods[self.n_before :]]

    @property
    def labels(self) -> list[str]:
        """Name `every` period."""
        return [_label(period) for period in self.every]

    @property
    def is_even(self) -> bool:
        """Dates may be even in days or in months."""
        every = self.every
        clocks = [[getattr(period, "ordinal", period) for period in every]]
        if isinstance(self.reference, pd.Timestamp):
            clocks = [[each.timestamp() for each in every], [12 * each.year + each.month for each in every]]
        return any(np.ptp(gaps) < _UNEVEN * gaps.min() for gaps in np.diff(clocks))


def read_timeline(periods: Any, reference: Any, labels: list[Any] | None, count: int) -> Timeline:
    """`labels` are the estimates' own. If they are the periods in another order, they decide."""
    if not pd.api.types.is_list_like(periods) or isinstance(periods, Mapping | set):
        raise InputError(f"periods must list the period of each estimate, in order; got {brief(periods)}.")
    *given, reference = _periods([*periods, reference])
    if reference in given:
        raise InputError(
            f"The reference period {_label(reference)} is among the periods. It is the one that the "
            "regression leaves out, whose coefficient is 0 by construction. If that 0 is among the "
            "estimates, drop it there, in cov and in periods. Otherwise name the period that was left out."
        )
    if len(given) != count:
        raise InputError(f"periods has {len(given)} entries, and there are {count} estimates. Give one each.")
    if len(set(given)) < count:
        twice = next(period for period in given if given.count(period) > 1)
        raise InputError(f"periods names {_label(twice)} more than once. Give one estimate for each period.")
    if labels is not None and set(labels) == set(given):
        given = _periods(labels)
    order = np.array(sorted(range(count), key=given.__getitem__))
    timeline = Timeline([given[i] for i in order], order, reference, sum(each < reference for each in given))
    if not timeline.n_after:
        raise InputError(
            f"No period comes after the reference, {_label(reference)}, so there is no effect to estimate. "
            "The reference is the last period before treatment."
        )
    return timeline


def _periods(values: list[Any]) -> list[Any]:
    """Return them all as numbers, as pandas periods, or as dates."""
    if all(
        isinstance(each, numbers.Real) and not isinstance(each, bool) and np.isfinite(float(each))
        for each in values
    ):
        return [int(each) if each == int(each) else float(each) for each in values]
    kind = pd.api.types.infer_dtype(values, skipna=False)
    if not pd.isna(pd.Series(values, dtype=object)).any():
        if kind == "period":
            return values
        if kind in ("date", "datetime", "datetime64"):
            return [*pd.to_datetime(values)]
    raise InputError(
        "periods and reference must all be numbers, or all dates, or all pandas periods, so that they have "
        f"an order; got {brief(values[:-1])} and {brief(values[-1])}."
    )


def _label(period: Any) -> str:
    return str(period).removesuffix(" 00:00:00")


def read_fit(fit: Any, terms: Any) -> dict[str, Any]:
    """Return the arguments of `EventStudy`, but for the reference, from another package's results."""
    if hasattr(fit, "cov_params"):  # statsmodels
        params, cov, clusters = fit.params, fit.cov_params(), getattr(fit, "n_groups", None)
        if not isinstance(params, pd.Series):
            params = pd.Series(params, getattr(fit.model.data, "param_names", None))
        groups = getattr(fit, "cov_kwds", {}).get("groups")
        clusters = clusters if groups is None else _fewest_values(groups)
    elif hasattr(fit, "params") and hasattr(fit, "cov"):  # linearmodels
        params, cov, clusters = fit.params, fit.cov, _linearmodels_clusters(fit)
    elif hasattr(fit, "coef") and hasattr(fit, "_vcov"):  # pyfixest
        params, cov = fit.coef(), fit._vcov
        clusters = fit._G if getattr(fit, "_is_clustered", False) else None
    else:
        raise InputError(
            f"from_results takes one fitted statsmodels, linearmodels or pyfixest model; got "
            f"{type(fit).__name__}. For any other, give EventStudy the estimates and their covariance."
        )
    terms = terms.to_dict() if isinstance(terms, pd.Series) else terms
    if not isinstance(terms, Mapping) or not terms:
        raise InputError(
            f"terms must be a dict from each period to its coefficient's name, such as "
            f"{{0: {params.index[-1]!r}}}; got {brief(terms)}."
        )
    names = list(params.index)
    for period, name in terms.items():
        if name not in names:
            raise InputError(
                f"terms gives {brief(name)} for the period {period}, and the fit has no such coefficient. "
                f"The reference period has none, and is left out of terms. {suggestion(name, names)}"
            )
    positions = [names.index(name) for name in terms.values()]
    if len(set(positions)) < len(positions):
        raise InputError("terms gives one coefficient for two periods. Each period needs its own.")
    _check_identified(fit, positions, names)
    return {
        "estimates": params.to_numpy()[positions],
        "cov": np.asarray(cov)[np.ix_(positions, positions)],
        "periods": list(terms),
        "nobs": int(nobs) if (nobs := getattr(fit, "nobs", getattr(fit, "_N", None))) else None,
        "n_clusters": None if clusters is None else int(np.min(clusters)),
    }


def _fewest_values(groups: Any) -> int:
    columns = np.column_stack(groups) if isinstance(groups, tuple) else groups
    return int(pd.DataFrame(columns).nunique().min())


def _linearmodels_clusters(fit: Any) -> int | None:
    """Its panel results keep their clusters only inside the function that computes the covariance."""
    estimator = getattr(getattr(fit, "_deferred_cov", None), "__self__", None)
    groups = getattr(fit, "cov_config", {}).get("clusters", getattr(estimator, "_clusters", None))
    return None if groups is None else _fewest_values(groups)


def _check_identified(fit: Any, positions: list[int], names: list[Any]) -> None:
    """statsmodels fits collinear columns without a word, and shares their coefficient out among them."""
    model, inverse = getattr(fit, "model", None), getattr(fit, "normalized_cov_params", None)
    exog = getattr(model, "wexog", None)
    if exog is None or inverse is None or (getattr(model, "rank", None) or len(names)) >= len(names):
        return
    own = np.einsum("ik,ik->k", exog @ np.asarray(inverse)[:, positions], exog[:, positions])
    if (is_shared := np.abs(own - 1) > _IDENTIFIED).any():
        raise InputError(
            f"The regression does not identify {names[positions[int(is_shared.argmax())]]!r}: its column is "
            "a combination of others, as when every period has a term. Leave the reference period's term out "
            "of the regression, and fit it again."
        )
