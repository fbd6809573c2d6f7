import os

# The matrices are small, so threads in the linear algebra only fight the test workers for cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=100)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_file():
    """Find a file that is not ours to redistribute, or skip the test."""
    from tests.external import external_file

    def find(name) -> Path:
        path = external_file(name)
        if not path.exists():
            pytest.skip(f"{name} is not redistributed; set MOMINQ_TEST_DATA to a folder that holds it")
        return path

    return find
