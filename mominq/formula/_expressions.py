"""The Python expressions inside a formula: the names that they use, and their values on any rows."""

import ast
import builtins
import copy
import importlib
import inspect
import math
import numbers
import os
import re
import types
import unicodedata
from collections import ChainMap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from mominq._checks import check_count, check_limit, suggestion
from mominq.exceptions import FormulaError, InputError

from ._frames import listed

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STANDARD = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "np": np,
    "pd": pd,
}
_READS_MISSING = {"fillna", "nan_to_num", "isna", "isnull", "isnan", "notna", "notnull", "combine_first"}
_MULTIPLIES = {"power", "pow", "square", "multiply", "prod", "vander"}
# Functions of R and Stata. NumPy has a poly too, but it does something else.
_FOREIGN = {
    "factor": "Write C(g) for a category.",
    "ln": "Write np.log.",
    "poly": "Write x + I(x**2), or a spline such as bs(x, df=4).",
    "ns": 'For a natural spline write cr(x, df=4, constraints="center").',
    "sieve": "Only conditional_moment has it, as a term of its own. Elsewhere write bs(x, df=4).",
    "interval": "Only interval_ols has it, on the right, as a term of its own. On the left write lo + hi.",
    "ifelse": "Write np.where.",
    "relevel": "Write C(g, Treatment('base level')).",
}


class Environment(dict[str, Any]):
    """What a formula takes from the user's namespace. Unlike a plain dict, it can pickle modules."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {
            name: value.__name__ for name, value in self.items() if isinstance(value, types.ModuleType)
        }
        return _with_modules, ({name: self[name] for name in self if name not in modules}, modules)


def _with_modules(values: dict[str, Any], modules: dict[str, str]) -> Environment:
    return Environment(values, **{name: importlib.import_module(path) for name, path in modules.items()})


def namespace_of(eval_env: Any) -> Mapping[str, Any]:
    """Resolve ``eval_env``: a depth above the user's call, -1 for none, a dict or patsy's own class."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace  # type: ignore[no-any-return]
    if isinstance(eval_env, Mapping):
        return eval_env
    depth = 0 if eval_env is None else eval_env
    check_count("eval_env", depth, -1)
    if depth == -1:
        return {}
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
    for _ in range(depth):
        frame = frame.f_back if frame else None
    if frame is None:
        raise InputError(f"eval_env={depth} is deeper than the call stack. 0 is the calling namespace.")
    return ChainMap(dict(frame.f_locals), frame.f_globals)


class Expression:
    """One factor or outcome, parsed.

    `mentioned` are the names that could be columns, and `called` those of functions. Keeping them apart
    lets a column be named C or I.
    """

    def __init__(self, code: str) -> None:
        self.code = code
        if code == ".":
            raise FormulaError("A dot does not stand for the other columns here. List them: 'y ~ x + w'.")
        if re.fullmatch(r"as\s*\.\s*factor\s*\(.*", code):
            raise FormulaError(f"Cannot read {listed([code])} in the formula. {_FOREIGN['factor']}")
        try:
            self._tree = ast.parse(code, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise FormulaError(
                f"Cannot read {listed([code])} in the formula. Join terms with +, and write a column whose "
                'name is not a Python name as Q("its name").'
            ) from None
        nodes = list(ast.walk(self._tree))
        self._local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self._local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        self._functions = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        self.mentioned = self._names_in(self._tree)
        names = [node for node in nodes if isinstance(node, ast.Name) and node.id not in self._local]
        self.called = [node.id for node in names if id(node) in self._functions and node.id != "Q"]
        self._words = {node.attr for node in nodes if isinstance(node, ast.Attribute)} | set(self.called)
        self._operators = {type(node.op) for node in nodes if isinstance(node, ast.BinOp)}
        if ast.BitXor in self._operators:
            # On a column of integers it would run, and give numbers that look like a regressor.
            raise FormulaError(
                f"In {listed([code])}, ^ is not a power: Python would act on the bits. For a power write "
                "I(x**2), and for an exclusive or I(a != b)."
            )
        if any(isinstance(node, ast.Compare) and _lacks_brackets(node) for node in nodes):
            raise FormulaError(
                f"In {listed([code])}, Python would apply & or | before it compares. Put each comparison in "
                "brackets, as in I((x > 40) | (w == 1))."
            )
        if _is_bitwise(self._tree.body):
            raise FormulaError(
                f"In {listed([code])}, the operator would act on bits. For an interaction write a:b, and "
                "for logic I(a | b). A bar before instruments stands outside all brackets."
            )

    @property
    def reads_missing(self) -> bool:
        """Whether it deals with missing values itself, so that no row should be dropped for it."""
        return bool(self._words & _READS_MISSING)

    @property
    def tested(self) -> list[str]:
        """The names whose missing values could vanish from the result, as they do from ``y > 0``."""
        if self.reads_missing:
            return []
        top = self._tree.body
        if isinstance(top, ast.Call) and ast.unparse(top.func).endswith("where") and len(top.args) == 3:
            return self._names_in(top.args[0])
        return self.mentioned

    @property
    def may_overflow(self) -> bool:
        """Whether integers should become floats first: the fourth power of an income wraps around."""
        multiplies = self._operators & {ast.Pow, ast.Mult} or self._words & _MULTIPLIES
        return bool(multiplies) and "C" not in self.called and not self._operators & {ast.BitOr, ast.BitAnd}

    def name_at(self, node: ast.AST) -> str | None:
        """Return the name that a node stands for, if it is ``x`` or ``Q("x")``."""
        if isinstance(node, ast.Name) and node.id not in self._local and id(node) not in self._functions:
            return node.id
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str() as name)]):
                return name
        return None

    def _names_in(self, tree: ast.AST) -> list[str]:
        found = [(n.col_offset, name) for n in ast.walk(tree) if (name := self.name_at(n)) is not None]  # type: ignore[attr-defined]
        return list(dict.fromkeys(name for _, name in sorted(found)))

    def columns(self, available: Iterable[Any]) -> dict[str, str]:
        """Match the names that it mentions to columns, which Python may have spelt differently."""
        exact = {name: name for name in available if isinstance(name, str)}
        spelt = {unicodedata.normalize("NFKC", name): name for name in exact if not name.isascii()} | exact
        return {name: spelt[name] for name in self.mentioned if name in spelt}

    def borrowed(self, namespace: Mapping[str, Any], columns: Iterable[Any]) -> dict[str, Any]:
        """Return what it needs from the user's namespace, and refuse a name that is nowhere."""
        found, matched = {}, self.columns(columns)
        for name in [*self.called, *(name for name in self.mentioned if name not in matched)]:
            if name in namespace and (name not in self.called or callable(namespace[name])):
                value = namespace[name]
                if name not in _STANDARD or value is not _STANDARD[name]:
                    found[name] = copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
            elif name in self.called and name not in _STANDARD:
                hint = f"Write np.{name}." if name in dir(np) else "Define or import it first."
                hint = _FOREIGN.get(name, hint)
                raise FormulaError(f"The formula calls {name!r}, which is not a known function. {hint}")
            elif name not in _STANDARD or self.name_at(self._tree.body) is not None:
                if stata := re.fullmatch(r"(i|c|ib\d+)\s*\.\s*(\w+)", self.code):
                    ours = stata[2] if stata[1] == "c" else f"C({stata[2]})"
                    raise FormulaError(f"{listed([self.code])} is Stata's notation. Here write {ours}.")
                raise FormulaError(f"The data has no column {name!r}. {suggestion(name, columns)}")
        return found


class Evaluation:
    """An expression that has learnt from a sample, and so means the same on any other rows.

    It keeps patsy's stateful transforms, such as a spline's knots, and also plain summaries: the mean in
    ``I(x - x.mean())`` stays the sample's.
    """

    def __init__(self, expression: Expression, sample: pd.DataFrame, environment: Mapping[str, Any]) -> None:
        self.expression = expression
        self._columns = expression.columns(sample.columns)
        self.variables = list(self._columns.values())
        self._scope = {**_STANDARD, **{n: environment[n] for n in expression.mentioned if n in environment}}
        self._scope |= {name: environment[name] for name in expression.called if name in environment}
        self._aliases = {name: f"_column_{number}" for number, name in enumerate(self._columns)}
        self._tree: ast.expr | None = None

    def __call__(self, rows: pd.DataFrame) -> Any:
        """Evaluate on some rows. Whatever the user's code raises is passed on."""
        columns = {self._aliases[name]: self._input(rows[column]) for name, column in self._columns.items()}
        with np.errstate(all="ignore"):
            if self._tree is None:
                self._tree = self._learn(self.expression._tree.body, columns, len(rows), top=True)
            return self._run(self._tree, columns)

    def _input(self, column: pd.Series) -> pd.Series:
        # A fresh copy, so that a function which works in place cannot change the sample.
        column = column.reset_index(drop=True).copy()
        nullable = isinstance(column.dtype, pd.Int64Dtype | pd.BooleanDtype)
        if nullable or (column.dtype.kind == "i" and self.expression.may_overflow):
            return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)
        return column

    def _run(self, node: ast.expr, columns: dict[str, Any]) -> Any:
        if isinstance(node, ast.Name) and node.id in columns:
            return columns[node.id]
        code = compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")
        return eval(code, {**self._scope, **columns})

    def _learn(
        self, node: Any, columns: dict[str, Any], nobs: int, top: bool = False, free: bool = True
    ) -> Any:
        """Return a copy of a node in which all that is learnt from the sample has been fixed."""
        if isinstance(node, list):
            return [self._learn(item, columns, nobs, free=free) for item in node]
        if not isinstance(node, ast.AST):
            return node
        if (name := self.expression.name_at(node)) is not None:
            return (
                ast.Name(self._aliases[name], ast.Load())
                if name in self._aliases
                else self._kept(self._scope[name])
            )
        # Inside a lambda or a comprehension, nothing can be evaluated on its own.
        free = free and not isinstance(node, ast.Lambda) and not hasattr(node, "generators")
        new = type(node)(
            **{key: self._learn(value, columns, nobs, free=free) for key, value in ast.iter_fields(node)}
        )
        if isinstance(new, ast.BinOp) and isinstance(new.op, ast.Add | ast.Sub):
            new.left, new.right = (ast.Call(self._kept(_countable), [n], []) for n in (new.left, new.right))
        if not (free and isinstance(new, ast.Call)):
            return new
        function = self._run(new.func, columns)
        if hasattr(function, "__patsy_stateful_transform__"):
            self._check_spline(function, new, columns, nobs)
            transform = function.__patsy_stateful_transform__()
            self._run(ast.Call(self._kept(transform.memorize_chunk), new.args, new.keywords), columns)
            transform.memorize_finish()
            return ast.Call(self._kept(transform.transform), new.args, new.keywords)
        if top:
            return new
        value = self._run(new, columns)
        summary = np.isscalar(value) or (hasattr(value, "shape") and np.shape(value)[:1] != (nobs,))
        return self._kept(value) if summary and not hasattr(value, "ngroups") else new

    def _check_spline(self, function: Any, call: ast.Call, columns: dict[str, Any], nobs: int) -> None:
        """Refuse a huge basis before patsy makes it."""
        widths: list[float] = []
        if function is patsy.te:
            margins = self._run(ast.List(call.args, ast.Load()), columns)
            widths = [math.prod(math.prod(np.shape(margin)[1:]) for margin in margins)]
        elif function in (patsy.bs, patsy.cr, patsy.cc):
            given = dict(zip(("df", "knots"), call.args[1:], strict=False))
            given |= {word.arg: word.value for word in call.keywords if word.arg in ("df", "knots", "degree")}
            values = [self._run(node, columns) for node in given.values()]
            widths = [float(value) if isinstance(value, numbers.Real) else np.size(value) for value in values]
        for width in widths:
            remedy = f"Give {self.expression.code} fewer degrees of freedom."
            check_limit("moments", width, remedy)
            check_limit("numbers in one array", width * max(width, nobs), remedy)

    def _kept(self, value: Any) -> ast.Name:
        name = f"_kept_{len(self._scope)}"
        self._scope[name] = value
        return ast.Name(name, ast.Load())


def _countable(value: Any) -> Any:
    """Turn booleans into 0 and 1. NumPy would take their sum for a logical or."""
    return value * 1 if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


def _is_bitwise(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd)


def _lacks_brackets(node: ast.Compare) -> bool:
    """Tell ``x > 40 | w``, which compares x with ``40 | w``, from ``(a | b) > 0``."""
    *middle, last = node.comparators
    return (
        (_is_bitwise(node.left) and node.left.col_offset == node.col_offset)
        or (_is_bitwise(last) and last.end_col_offset == node.end_col_offset)
        or any(map(_is_bitwise, middle))
    )
