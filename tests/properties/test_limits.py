import json
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_oversized_jobs_are_refused_under_a_cap_of_2_gib():
    command = [sys.executable, "-m", "tests.properties.oversized"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    outcomes = {name: outcome for name, outcome, _ in map(json.loads, done.stdout.splitlines())}
    assert len(outcomes) > 15
    assert not {name: outcome for name, outcome in outcomes.items() if not outcome.startswith("LimitError")}
