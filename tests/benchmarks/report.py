"""Run benchmark modules, print their figures, and put them into a page of the manual."""

import argparse
import importlib
import inspect
import os
import re
from pathlib import Path

from .harness import table

HERE = Path(__file__).parent
DOCS = HERE.parents[1] / "docs"


def parser_for(prefix, description):
    """Return a parser that takes the topics of the modules named ``prefix_<topic>.py``."""
    # Ratios are of one core's time. This must be set before NumPy loads, and workers inherit it.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    topics = sorted(path.stem.removeprefix(f"{prefix}_") for path in HERE.glob(f"{prefix}_*.py"))

    def topic(name):
        if name not in topics:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(topics)}")
        return name

    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("topics", nargs="*", type=topic, default=topics, help=f"any of {', '.join(topics)}")
    parser.add_argument("--write", action="store_true", help="put the figures into the manual")
    return parser


def report(prefix, topics, page, **options):
    """Print each topic's section, and write it to the page if one is given."""
    for topic in topics:
        module = importlib.import_module(f"{__package__}.{prefix}_{topic}")
        title, _, method = inspect.getdoc(module).partition("\n")
        section = f"## {title.rstrip('.')}\n\n{method.strip()}\n\n{table(module.run(**options))}\n"
        print(section, flush=True)
        if page:
            replace_section(DOCS / page, topic, section)


def replace_section(page, topic, section):
    """Replace what stands between a topic's two markers, which keeps the comments written around it."""
    start, end = f"<!-- {topic} -->\n", f"<!-- end of {topic} -->\n"
    text, block = page.read_text(encoding="utf-8"), f"{start}{section}\n{end}"
    text, count = re.subn(f"{start}.*?{end}", lambda _: block, text, flags=re.DOTALL)
    page.write_text(text if count else f"{text}\n{block}", encoding="utf-8")
