from mominq.formula._reading import read_formulas
from mominq.formula._syntax import split_formula


def read(formula, data, **options):
    """Read a formula as the interval models do."""
    parts = split_formula(formula)
    instruments = [] if parts.instruments is None else [parts.instruments]
    options = {"interval": True, "eval_env": 1} | options
    return read_formulas(data, parts.outcomes, [parts.regressors], instruments, **options)


def design_of(side, data, **options):
    return read_formulas(data, [], [side], **{"eval_env": 1} | options).regressors[0]
