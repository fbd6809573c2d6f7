"""What statsmodels gives for a point estimate: fits, residuals and Wald tests."""

from types import SimpleNamespace
from typing import Any

import pandas as pd
from patsy import PatsyError
from statsmodels.base.model import LikelihoodModelResults

from mominq._spec.values import brief
from mominq.exceptions import InputError, NotAvailableError
from mominq.results._fitted import NoStandardErrors
from mominq.results._store import Store


def covariance(store: Store) -> pd.DataFrame:
    root = store.context.coordinates.matrix @ store.fitted.covariance_root()
    return pd.DataFrame(root @ root.T, store.params.index, store.params.index)


def fitted_values(store: Store) -> pd.Series:
    _require_point(store, "fittedvalues")
    if store.context.design is None:
        raise NoStandardErrors("A model of your own residuals has no fittedvalues. It has resid.")
    return pd.Series(store.fitted.model.predict(store.params), store.context.design.sample.index)


def residuals(store: Store) -> pd.Series | pd.DataFrame:
    _require_point(store, "resid")
    return store.fitted.model._residuals(store.params.to_numpy())


def contrast(store: Store, test: str, r_matrix: Any, **options: Any) -> Any:
    """Run one of statsmodels' own tests on our estimate and covariance."""
    names = store.context.names
    model = SimpleNamespace(data=SimpleNamespace(cov_names=names, param_names=names, xnames=names))
    normal = LikelihoodModelResults(model, store.params.to_numpy(), covariance(store).to_numpy())
    size = store.facts.size
    normal.df_resid = size.n_clusters - 1 if store.facts.is_clustered else size.nobs - len(names)
    try:
        return getattr(normal, test)(r_matrix, **options)
    except (PatsyError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read r_matrix={brief(r_matrix)}: {getattr(error, 'message', error)}. Write equalities "
            f'such as "{names[-1]} = 0", or a matrix with a column for each of the {len(names)} parameters.'
        ) from error


def _require_point(store: Store, member: str) -> None:
    try:
        is_point = store.fitted.is_point()
    except NotAvailableError as error:
        raise NoStandardErrors(str(error)) from None
    if not is_point:
        raise NoStandardErrors(f"Results that may be a set have no {member}. Use predict().")
