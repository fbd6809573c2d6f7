"""Running the same code with the compiled kernels and without."""

from contextlib import contextmanager

from mominq._backend import kernels


@contextmanager
def numpy_only():
    compiled, kernels.compiled = kernels.compiled, None
    try:
        yield
    finally:
        kernels.compiled = compiled


def twin(function, *args, **kwargs):
    """Call a function as if the kernels had not been built."""
    with numpy_only():
        return function(*args, **kwargs)
