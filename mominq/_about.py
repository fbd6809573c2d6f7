"""What is installed, for a bug report or a paper's appendix."""

import platform
from importlib import metadata

from mominq._backend import kernels
from mominq._version import __version__

_DEPENDENCIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy", "highspy", "joblib", "matplotlib")


def show_versions() -> None:
    """
    Print the versions of mominq and of what it depends on, and whether its compiled kernels are in use.

    Notes
    -----
    The kernels are built on installing, where there is a C compiler. Without them, or with the environment
    variable ``MOMINQ_PURE_PYTHON=1`` set before mominq is imported, the same methods run on NumPy alone,
    more slowly.
    """
    path = "compiled" if kernels.compiled else "NumPy (the compiled kernels were not built)"
    if kernels.is_switched_off:
        path = f"NumPy ({kernels.SWITCH} is set)"
    rows = {"mominq": __version__, "kernels": path, "python": platform.python_version()}
    rows |= {"system": platform.platform(), **{name: _installed(name) for name in _DEPENDENCIES}}
    print("\n".join(f"{name:12}{value}" for name, value in rows.items()))


def _installed(name: str) -> str:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "not installed"
