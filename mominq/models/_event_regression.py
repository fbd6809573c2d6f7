"""An event study's estimates, and the regression behind them, as other packages hold them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mominq._backend.arrays import Array
from mominq._backend.diagnostics.units import equal_units
from mominq._backend.problems.sampling import Sampling
from mominq._checks import suggestion, warn
from mominq._spec.values import brief
from mominq.exceptions import DataWarning, InputError

# A coefficient is identified if its own row of the design's projection is within this of the identity's.
_IDENTIFIED = 1e-6
# Below this share of the largest, an eigenvalue of the columns' correlations is rounding.
_COLLINEAR = 1e-12
# These covariances pool the residuals of all rows, and so do not mind how few carry a coefficient.
_POOLED = ("nonrobust", "fixed scale", "naive", "unadjusted", "homoskedastic", "iid")


class _Design(NamedTuple):
    """Rows times the root of their weight, with any fixed effects taken out. None if the fit kept none.

    `clusters` has a column for each way of clustering, and `z` holds any instruments.
    """

    x: Any
    residuals: Any
    weights: Any
    clusters: Any
    z: Any = None


def read_fit(fit: Any, terms: Any) -> dict[str, Any]:
    """Return the arguments of `EventStudy`, but for the reference, from another package's results."""
    if hasattr(fit, "cov_params"):
        params, cov, read = fit.params, fit.cov_params(), _statsmodels_design
        if not isinstance(params, pd.Series):
            params = pd.Series(params, getattr(fit.model.data, "param_names", None))
    elif hasattr(fit, "params") and hasattr(fit, "cov"):
        params, cov, read = fit.params, fit.cov, _linearmodels_design
    elif hasattr(fit, "coef") and hasattr(fit, "_vcov"):
        params, cov, read = fit.coef(), fit._vcov, _pyfixest_design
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
    design = read(fit)
    # Some models have parameters besides their columns' coefficients, and put them last.
    has_columns = design.x is not None and max(positions) < design.x.shape[1]
    loads = _loads(design, positions, names) if has_columns else None
    kind = next(
        filter(None, (getattr(fit, name, "") for name in ("cov_type", "_cov_type", "_vcov_type"))), ""
    )
    is_pooled = not kind or kind.lower() in _POOLED
    return {
        "estimates": params.to_numpy()[positions],
        "cov": np.asarray(cov)[np.ix_(positions, positions)],
        "periods": list(terms),
        "nobs": int(nobs) if (nobs := getattr(fit, "nobs", getattr(fit, "_N", None))) else None,
        "n_clusters": None if is_pooled else _effective_clusters(design, loads),
    }


def _statsmodels_design(fit: Any) -> _Design:
    model, groups = fit.model, getattr(fit, "cov_kwds", {}).get("groups")
    groups = getattr(model, "groups", None) if groups is None else groups
    groups = np.column_stack(groups) if isinstance(groups, tuple) else groups
    if model.exog is None:
        return _Design(None, None, None, groups)
    if hasattr(model, "wexog") and hasattr(fit, "wresid"):
        return _Design(model.wexog, fit.wresid, getattr(model, "weights", None), groups)
    weights = np.ones(len(model.exog)) * getattr(model, "var_weights", 1) * getattr(model, "freq_weights", 1)
    root, residuals = np.sqrt(weights), model.endog - np.asarray(fit.predict())
    return _Design(model.exog * root[:, None], residuals * root, weights, groups)


def _linearmodels_design(fit: Any) -> _Design:
    """Its results keep the rows only inside the object that computes the covariance."""
    held = getattr(getattr(fit, "model", None), "weights", None)
    weights = getattr(held, "values2d", getattr(held, "ndarray", None))
    if (own := getattr(getattr(fit, "_deferred_cov", None), "__self__", None)) is not None:
        x, residuals, clusters = (getattr(own, name, None) for name in ("_x", "eps", "_clusters"))
        return _Design(x, residuals, weights, clusters)
    own, clusters = getattr(fit, "_cov_estimator", None), getattr(fit, "cov_config", {}).get("clusters")
    x, residuals, z = (getattr(own, name, None) for name in ("x", "eps", "z"))
    return _Design(x, residuals, weights, clusters, z)


def _pyfixest_design(fit: Any) -> _Design:
    x, residuals, weights, clusters = (
        getattr(fit, name, None) for name in ("_X", "_u_hat", "_weights", "_cluster_df")
    )
    weights, z = weights if fit._has_weights else None, getattr(fit, "_Z", None) if fit._is_iv else None
    return _Design(x, residuals, weights, clusters if fit._is_clustered else None, z)


def _loads(design: _Design, positions: list[int], names: list[Any]) -> Array:
    """Return each row's weight in some coefficients.

    statsmodels fits collinear columns without a word, and shares their coefficient out among them.
    """
    x = np.asarray(design.x, dtype=float)
    if design.z is not None and design.z is not design.x:
        x = design.z @ np.linalg.lstsq(design.z, x, rcond=None)[0]
    scale = np.sqrt(np.diag(gram := x.T @ x)) + (np.diag(gram) == 0)
    inverse = np.linalg.pinv(gram / np.outer(scale, scale), _COLLINEAR, hermitian=True)
    loads = x @ (inverse[:, positions] / np.outer(scale, scale[positions]))
    if (is_shared := np.abs(np.einsum("ik,ik->k", loads, x[:, positions]) - 1) > _IDENTIFIED).any():
        raise InputError(
            f"The regression does not identify {names[positions[int(is_shared.argmax())]]!r}: its column is "
            "a combination of others, as when every period has a term. Leave the reference period's term out "
            "of the regression, and fit it again."
        )
    return loads


def _effective_clusters(design: _Design, loads: Array | None) -> float | None:
    """Return the number of equal clusters that would be as good as those behind the frailest coefficient."""
    ways = [] if design.clusters is None else pd.DataFrame(design.clusters).T.to_numpy()
    codes = [pd.factorize(way)[0] for way in ways]
    if loads is None or any(len(each) != len(loads) for each in codes):
        warn(
            "The fit has not kept its rows, so the clusters behind each coefficient cannot be counted. If "
            "few are treated, or few are not, intervals are too short. Give a fit that has its data.",
            DataWarning,
        )
        return min((float(each.max() + 1) for each in codes), default=None)
    weights = np.ravel(design.weights) if np.size(design.weights) == len(loads) else np.ones(len(loads))
    kept, root = weights > 0, np.sqrt(weights[weights > 0])
    groups = [pd.factorize(each[kept])[0] for each in codes] or [None]
    samplings = [Sampling(len(root), groups=each, weights=weights[kept]) for each in groups]
    rows, residuals = loads[kept] / root[:, None], np.ravel(design.residuals)[kept] / root
    return min(equal_units(rows, sampling, residuals) for sampling in samplings)
