"""Imports flow one way, and the backend holds arrays only."""

import ast
import sys
from pathlib import Path

import pytest
from statsmodels.base.model import Results

import mominq
from mominq.results._results import MomentResults
from tests.properties.models import MODELS, sample

ROOT = Path(mominq.__file__).parent
SOURCES = sorted(ROOT.rglob("*.py"))

# Each layer may import those before it.
LAYERS = [
    "_version",
    "_backend",
    "_about",
    "exceptions",
    "_files",
    "_memory",
    "_checks",
    "_running",
    "formula",
    "_spec",
    "_eam",
    "_storage",
    "results",
    "models",
    "datasets",
    "simulate",
]
BACKEND_LAYERS = [
    "kernels",
    "arrays",
    "settings",
    "problems",
    "solvers",
    "diagnostics",
    "search",
    "families",
    "inference",
]


def name_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts)


def imports(path):
    """The dotted names that a file imports anywhere, with relative ones spelt out."""
    package = name_of(path).split(".")[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            yield from (".".join([*base, *filter(None, [node.module]), alias.name]) for alias in node.names)


def upward(path, order, depth):
    """The imports of a file that reach a later layer than its own."""
    own = name_of(path).split(".")
    parts = [name.split(".") for name in imports(path)]
    reached = [p for p in parts if p[:depth] == own[:depth] and len(p) > depth and p[depth] in order]
    return [".".join(p) for p in reached if order.index(p[depth]) > order.index(own[depth])]


def test_the_backend_imports_only_arrays_and_solvers():
    allowed = {"numpy", "scipy", "highspy", *sys.stdlib_module_names}
    files = [path for path in SOURCES if "_backend" in path.parts]
    foreign = {
        (name_of(path), name)
        for path in files
        for name in imports(path)
        if name.split(".")[0] not in allowed and not name.startswith("mominq._backend.")
    }
    assert len(files) > 20
    assert not foreign


@pytest.mark.parametrize(("order", "depth"), [(LAYERS, 1), (BACKEND_LAYERS, 2)])
def test_imports_flow_one_way(order, depth):
    # formula.api is the front door, and so stands above the models.
    files = [path for path in SOURCES if name_of(path) != "mominq.formula.api"]
    files = [path for path in files if [*name_of(path).split("."), ""][depth] in order]
    assert len(files) > 20
    assert not {name_of(path): found for path in files if (found := upward(path, order, depth))}


def test_no_import_of_ours_hides_in_a_function():
    hidden = [
        (name_of(path), node.lineno)
        for path in SOURCES
        for function in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("mominq"))
    ]
    assert not hidden


def test_every_model_returns_the_one_class_of_results():
    fits = [build(sample(400)).fit(n_boot=19) for build in MODELS.values()]
    fits[0].remove_data()
    assert {type(fit._results) for fit in fits} == {MomentResults}
    assert MomentResults.__bases__ == (Results,)


def test_tolerances_stand_in_the_settings():
    """A method's own constants are named at the top of its module. No function holds a tolerance."""
    inline = [
        (name_of(path), node.lineno)
        for path in SOURCES
        if path.is_relative_to(ROOT / "_backend") and {"search", "families", "inference"} & set(path.parts)
        for top in ast.parse(path.read_text(encoding="utf-8")).body
        if not isinstance(top, ast.Assign)
        for node in ast.walk(top)
        if isinstance(node, ast.Constant) and isinstance(node.value, float)
        if 0 < node.value < 0.05 or node.value >= 1000
    ]
    assert not inline


def test_no_setting_is_given_twice():
    tree = ast.parse((ROOT / "_backend" / "settings.py").read_text(encoding="utf-8"))
    targets = [target for top in tree.body if isinstance(top, ast.Assign) for target in top.targets]
    names = [node.id for target in targets for node in ast.walk(target) if isinstance(node, ast.Name)]
    assert len(names) > 100
    assert not {name for name in names if names.count(name) > 1}


def test_papers_call_no_local_solver():
    solvers = ("solvers.smooth", "solvers.eam", "solvers.one_sided", "search.level_set", "search.starts")
    papers = [path for path in SOURCES if "inference" in path.relative_to(ROOT).parts]
    assert len(papers) > 10
    assert not [name for path in papers for name in imports(path) if any(each in name for each in solvers)]
    assert not [path.name for path in papers if "descend(" in path.read_text(encoding="utf-8")]
