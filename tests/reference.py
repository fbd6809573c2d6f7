"""Write docs/reference.md from the public names. Run ``python -m tests.reference`` after changing one."""

import inspect
import re
from pathlib import Path

import mominq as mq
import mominq.formula.api as smf
from mominq._eam import EamResult
from mominq.results._polygon import Polygon
from mominq.results._prediction import PredictionResults
from mominq.results._region_sets import GridRegion, IntervalSet
from mominq.results._results import MomentResults
from mominq.results._sensitivity import Sensitivity
from mominq.results._tables import Summary
from mominq.results._tests import HypothesisTest
from mominq.simulate._coverage import CoverageResults

PAGE = Path(__file__).resolve().parents[1] / "docs" / "reference.md"

INTRODUCTION = """# Reference

Every public name, with `import mominq as mq` and `import mominq.formula.api as smf`. `help(name)` describes
each argument. `smf` also holds all of `statsmodels.formula.api`. Results and the other returned objects come
from methods; do not import or construct their classes.
"""

FORMULA_MODELS = ["interval_ols", "interval_iv", "interval_quantreg", "entry_game", "conditional_moment"]
FORMULA_MODELS += ["treatment_bounds", "lee_bounds"]
RETURNED = {
    "Results of `fit`": (MomentResults, "res"),
    "Tables": (Summary, "table"),
    "Sensitivity analyses": (Sensitivity, "found"),
    "Tests": (HypothesisTest, "test"),
    "Predictions": (PredictionResults, "prediction"),
    "Confidence sets for one target": (IntervalSet, "region"),
    "Confidence sets for two targets": (GridRegion, "region"),
    "Regularized regions and solution sets": (Polygon, "region"),
    "Results of `maximize_eam`": (EamResult, "found"),
    "Results of `coverage`": (CoverageResults, "study"),
}


def entry(label, member):
    summary = inspect.getdoc(member).partition("\n")[0]
    if callable(member) and not (inspect.isclass(member) and issubclass(member, Exception)):
        given = inspect.signature(member).parameters.values()
        label += str(inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"]))
    return f"- `{label}`: {summary}".replace("``", "`")


def own_members(cls):
    """The public methods and properties that mominq, and not a base class from elsewhere, gives a class."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("mominq")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    members = {name: getattr(cls, name) for name in sorted(names)}
    return {
        name: member for name, member in members.items() if callable(member) or hasattr(member, "__get__")
    }


def attributes(cls):
    """The names under "Attributes" in a class's own docstring."""
    section = re.search(r"^Attributes\n-+\n(.*?)(\n\n|\Z)", inspect.cleandoc(cls.__doc__), re.M | re.S)
    lines = re.findall(r"^(\w[\w, ]*?) :", section[1], re.M) if section else []
    return [name for line in lines for name in line.split(", ")]


def sections():
    public = {name: getattr(mq, name) for name in mq.__all__}
    yield "Models from formulas", [entry(f"smf.{name}", getattr(smf, name)) for name in FORMULA_MODELS]
    models = [entry(f"mq.{name}", member) for name, member in public.items() if inspect.isclass(member)]
    yield (
        "Models from arrays and functions",
        [
            *models,
            entry("mq.MomentInequalityModel.from_separable", mq.MomentInequalityModel.from_separable),
            entry("mq.ConditionalMomentModel.from_residuals", mq.ConditionalMomentModel.from_residuals),
            entry("mq.LinearMomentModel.from_estimates", mq.LinearMomentModel.from_estimates),
            entry("mq.EventStudy.from_results", mq.EventStudy.from_results),
            entry("model.fit", mq.IntervalOLS.fit),
            entry("study.fit", mq.EventStudy.fit),
            entry("study.plot", mq.EventStudy.plot),
            "- Attributes of a model: `param_names`, `nobs`. A result's model is `res.model`.",
        ],
    )
    yield "Functions", [entry(f"mq.{name}", f) for name, f in public.items() if inspect.isfunction(f)]
    for title, (cls, variable) in RETURNED.items():
        members = own_members(cls)
        lines = [entry(f"{variable}.{name}", member) for name, member in members.items()]
        plain = ", ".join(f"`{name}`" for name in attributes(cls) if name not in members)
        yield title, ([f"- Attributes: {plain}."] if plain else []) + lines
    for title, module in {
        "Data sets": mq.datasets,
        "Simulation": mq.simulate,
        "Errors and warnings": mq.exceptions,
    }.items():
        prefix = module.__name__.replace("mominq", "mq")
        yield title, [entry(f"{prefix}.{name}", getattr(module, name)) for name in module.__all__]


def page():
    return INTRODUCTION + "".join(
        f"\n## {title}\n\n" + "\n".join(lines) + "\n" for title, lines in sections() if lines
    )


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
