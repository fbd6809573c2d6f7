"""Saving, loading and dropping the data.

Storage and `_remnant` need the whole results class, of which this is a part, so they are imported late.
"""

from typing import Any

from statsmodels.base.wrapper import ResultsWrapper

from mominq.results._core import ResultsCore


class Saving(ResultsCore):
    """``save``, ``load`` and ``remove_data``."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """
        Save the result, with its data and the intervals that are finished.

        The file holds plain data under a format version, so later versions of mominq can load it. A function
        of yours is saved by name: it must be defined at the top level of a module or script.

        Parameters
        ----------
        fname : str, path or file
            The file's name, or a file opened in binary mode. A file of that name is replaced only once the
            new one is complete.
        remove_data : bool, default False
            Save only what `remove_data` would leave. This result itself keeps its data.

        Raises
        ------
        StorageError
            If the model holds a lambda or a nested function.
        """
        from mominq._storage import save
        from mominq.results._remnant import without_data

        results: Any = self
        save(without_data(results) if remove_data else results, fname)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """
        Load a saved result, as ``mominq.load`` does. Loading can run code: load only files you trust.

        Parameters
        ----------
        fname : str, path or file
            The file's name, or a file opened in binary mode.

        Returns
        -------
        MomentResults
            It can do all that the saved result could.
        """
        from mominq._storage import load

        return load(fname)

    def remove_data(self) -> None:
        """
        Drop the data, and keep the findings.

        The bounds and the default intervals are computed first, if they are not finished. ``summary`` and
        ``conf_int`` still work, as do the parameters' finished intervals at 90%, 95% and 99%. What needs the
        data raises `NotAvailableError`. The model object is not changed, and the result lets go of it.
        """
        from mominq.results._remnant import without_data

        results: Any = self
        remnant = without_data(results)
        # In place, as statsmodels does it, so that every reference to this result lets go of the data.
        results.__dict__, results.__class__ = remnant.__dict__, type(remnant)


class SavingWrapper(ResultsWrapper):
    """statsmodels' wrapper would pickle the live objects, and so name every private module."""

    def save(self, fname: Any, remove_data: bool = False) -> None:
        self._results.save(fname, remove_data)

    save.__doc__ = Saving.save.__doc__
    load = Saving.load

    def __reduce__(self) -> tuple[Any, ...]:
        from mominq._storage import reduction

        return reduction(self._results)
