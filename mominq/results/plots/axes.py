"""The one place where matplotlib, which is optional, is asked for something to draw on."""

from typing import Any

from mominq.exceptions import InputError, MissingDependencyError


def get_axes(ax: Any = None, *, figsize: tuple[float, float] | None = None) -> Any:
    """Return the user's axes, or those of a new figure of size `figsize`."""
    if ax is not None:
        if not (hasattr(ax, "plot") and hasattr(ax, "figure")):
            raise InputError(
                f"ax must be one matplotlib Axes, not {type(ax).__name__}. Leave it out for a new figure."
            )
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingDependencyError(
            "Plots need matplotlib, which is not installed. Run: pip install matplotlib"
        ) from error
    return pyplot.subplots(figsize=figsize, layout="constrained")[1]
