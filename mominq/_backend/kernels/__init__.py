"""The compiled hot loops. `compiled` is None where they were not built, or are switched off.

Each kernel has a NumPy twin beside its caller, which is the fallback and the kernel's oracle in tests. A
kernel checks its answer against the data that it was given, and leaves to the twin whatever it cannot prove.
"""

import os
from contextlib import suppress
from typing import Any

SWITCH = "MOMINQ_PURE_PYTHON"
#: What a kernel says of a program: it proved nothing, that no point fits, or that its point is optimal.
UNSURE, EMPTY, SOLVED = -1, 0, 1

compiled: Any = None
is_switched_off = os.environ.get(SWITCH, "").strip().lower() not in ("", "0", "false", "no", "off")
if not is_switched_off:
    with suppress(ImportError):
        from . import _compiled  # type: ignore[attr-defined]

        compiled = _compiled
