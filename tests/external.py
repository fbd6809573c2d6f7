"""Where the tests and benchmarks find data that the project does not redistribute."""

import os
from pathlib import Path


def external_file(name):
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    return Path(os.environ.get("MOMINQ_TEST_DATA", default)) / name
