"""The errors and warnings that mominq raises."""

from statsmodels.tools import sm_exceptions as _statsmodels

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "DatasetError",
    "EmptySetWarning",
    "FewClustersWarning",
    "FewObservationsWarning",
    "FormulaError",
    "InputError",
    "LimitError",
    "MissingDependencyError",
    "MominqError",
    "MominqWarning",
    "NotAvailableError",
    "RegularityWarning",
    "SolverError",
    "SpuriousPrecisionWarning",
    "StorageError",
    "UnboundedWarning",
    "WeakInstrumentWarning",
]


class MominqError(Exception):
    """Base of every error that mominq raises."""


class InputError(MominqError, ValueError):
    """Data or an argument cannot be used as given."""


class FormulaError(InputError):
    """A formula cannot be read or evaluated."""


class LimitError(InputError):
    """A job is larger than the stated limits."""


class NotAvailableError(InputError):
    """The method does not apply to this model; the message names one that does."""


class StorageError(InputError):
    """A result cannot be saved, or a file cannot be loaded."""


class SolverError(MominqError, RuntimeError):
    """A numerical solver failed. This says nothing about the model."""


class DatasetError(MominqError, OSError):
    """A data set cannot be fetched."""


class MissingDependencyError(MominqError, ImportError):
    """An optional package is needed and is not installed."""


class MominqWarning(_statsmodels.ModelWarning):
    """Base of every warning that mominq raises."""


class EmptySetWarning(MominqWarning):
    """The confidence set is empty: the model is rejected at that level."""


class ConvergenceWarning(MominqWarning, _statsmodels.ConvergenceWarning):
    """A search did not settle, so an interval may be too short."""


class SpuriousPrecisionWarning(MominqWarning):
    """The model barely fits, so its intervals are short for the wrong reason."""


class BoundaryWarning(MominqWarning):
    """An end is the edge of the user's parameter box, and the data would allow more."""


class UnboundedWarning(MominqWarning):
    """Open-ended outcomes make some bounds infinite."""


class WeakInstrumentWarning(MominqWarning):
    """The instruments are too weak for the method that was asked for."""


class RegularityWarning(MominqWarning):
    """A condition that the method's theory needs does not hold in the sample."""


class FewClustersWarning(MominqWarning):
    """There are too few clusters, or too few carry a target, for its interval to be trusted."""


class FewObservationsWarning(MominqWarning):
    """A target rests on too few rows, as with a rare dummy or very uneven weights."""


class DataWarning(MominqWarning):
    """Part of the data could not be used as given; the message says what was done."""
