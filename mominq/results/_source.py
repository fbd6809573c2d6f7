"""What results need from a model. Models depend on this file, and results never import a model."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from mominq._backend.arrays import Array
from mominq._backend.problems.base import MomentProblem
from mominq._backend.problems.bootstrap import Bootstrap
from mominq._backend.problems.sampling import SampleSize, Sampling
from mominq._backend.search.ends import End
from mominq._spec.context import Context

Method = Literal[
    "auto",
    "closed_form",
    "imbens_manski",
    "projection",
    "profile",
    "regularized",
    "fixed_length",
    "robust",
    "cvm",
    "ks",
    "clr",
]
Alternative = Literal["two-sided", "larger", "smaller"]
Scheme = Literal["multiplier", "rows"]
Cover = Literal["parameter", "set"]
Band = Literal["pointwise", "uniform"]
#: A lower and an upper end. None is the open side of a one-sided interval.
Ends = tuple[End | None, End | None]


@dataclass(frozen=True)
class Description:
    """A model in words, for summaries and plots.

    `moments` says in a short phrase what they are, such as "10 inequalities on 5 cells of z".
    `notes` are whole sentences: what was chosen and why, and anything done to the data. `if_unbounded` says
    why an interval can be infinite although its estimate is not, and what to try.
    """

    title: str
    assumption: str
    moments: str
    outcome: str = ""
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    if_unbounded: str = (
        "Far out, the moments' noise grows as fast as their means. Restrictions or limits on the parameters "
        "can close that side."
    )
    if_at_bound: str = "The end is set by a restriction or by the parameter box, not by the data."


@dataclass(frozen=True, eq=False)
class BoundingCurve:
    """A bound along a grid of `variable`, and its limit at some level. `sign` is -1 for a lower bound."""

    name: str
    sign: float
    variable: str
    grid: Array
    values: Array
    corrected: Array
    is_discrete: bool


@dataclass(frozen=True)
class Recipe:
    """How to build a model again: a public constructor of its class, and that constructor's arguments.

    `constructor` is "__init__" or the name of a class method. Saved files hold the recipe, not the model.
    """

    constructor: str
    arguments: dict[str, Any] = field(repr=False)


@dataclass(frozen=True)
class FitOptions:
    """The arguments of ``fit``, with the seed resolved."""

    restrictions: Any
    n_boot: int
    seed: int
    n_jobs: int
    progress: bool | None
    use_correction: bool = True
    bootstrap: Scheme = "multiplier"


@dataclass(frozen=True, eq=False)
class ModelFacts:
    """What is known of a model without its rows. `box` holds the limits on the user's parameters."""

    param_names: list[str]
    size: SampleSize
    is_clustered: bool
    is_weighted: bool
    box: tuple[Array, Array]
    k_constant: int = 0
    has_rows: bool = True
    is_counted: bool = True
    # What statsmodels expects of ``results.model`` after ``remove_data``.
    endog = exog = data = None

    @property
    def nobs(self) -> int | None:
        return self.size.nobs if self.is_counted else None


class Source(Protocol):
    """A model, as results see it."""

    param_names: list[str]
    k_constant: int
    _context: Context
    _sampling: Sampling
    _param_box: tuple[Array, Array]
    _limits: tuple[Array, Array]
    _recipe: Recipe
    _doubts: tuple[str, ...]

    def _problem(self, bootstrap: Bootstrap) -> MomentProblem: ...

    def _supports(self, theta: Array) -> Array | None: ...

    def _describe(self) -> Description: ...

    def predict(self, params: Any, exog: Any = None) -> Any: ...

    def _residuals(self, params: Array) -> Any: ...

    def _moment_names(self) -> list[str]: ...
