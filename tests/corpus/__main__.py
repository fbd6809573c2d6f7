"""Compare the corpus with its frozen answers. The exit status is 1 if any end moved inward."""

import argparse
import json
import sys

from joblib import Parallel, delayed

from tests.external import external_file

from .cases import CASES, NEEDS
from .compare import FROZEN, answers, differences, frozen

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="run only the cases whose names start so")
parser.add_argument("--freeze", action="store_true", help="keep the answers, once each move is explained")
parser.add_argument("--jobs", type=int, default=1, help="the number of workers")
given = parser.parse_args()

names = [name for name in CASES if name.startswith(tuple(given.names or [""]))]
if absent := [name for name in names if name in NEEDS and not external_file(NEEDS[name]).exists()]:
    print(f"Skipped for want of data: {', '.join(absent)}")
names = [name for name in names if name not in absent]
kept = frozen() if FROZEN.exists() else {}
count = inward = 0
for name, found in zip(
    names, Parallel(given.jobs, return_as="generator")(map(delayed(answers), names)), strict=True
):
    for kind, words in differences(kept.get(name, found), found):
        print(f"{kind:7}{name}, {words}", flush=True)
        inward += kind == "inward"
    kept[name], count = found, count + len(found)
print(f"{count} intervals and tests in {len(names)} cases; {inward} moved inward")
if given.freeze:
    cases = [
        f"{json.dumps(name)}: {{\n"
        + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        for name, rows in kept.items()
        if name in CASES
    ]
    FROZEN.write_text("{\n" + "\n},\n".join(cases) + "\n}\n}\n")
sys.exit(bool(inward) and not given.freeze)
