import os
import subprocess
import sys

import numpy as np

import mominq as mq
from mominq._backend import kernels
from tests.paths import twin


def test_show_versions_says_which_path_is_in_use(capsys, monkeypatch):
    mq.show_versions()
    rows = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert (rows["mominq"], rows["numpy"]) == (mq.__version__, np.__version__)
    assert (rows["kernels"] == "compiled") == bool(kernels.compiled)
    monkeypatch.setattr(kernels, "is_switched_off", False)
    twin(mq.show_versions)
    assert "were not built" in capsys.readouterr().out


def test_the_switch_keeps_the_extension_from_being_imported():
    code = "import sys, mominq; mominq.show_versions(); print(any('_compiled' in m for m in sys.modules))"
    environment = os.environ | {"MOMINQ_PURE_PYTHON": "1"}
    said = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    ).stdout
    assert "NumPy (MOMINQ_PURE_PYTHON is set)" in said
    assert said.split()[-1] == "False"
