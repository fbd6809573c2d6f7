"""Every example and every Python block of the README and the manual runs, and every link leads somewhere."""

import re
import runpy
import sys
from pathlib import Path

import pytest

from . import reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = sorted((ROOT / "docs" / "examples").glob("*.py"))

# Examples that would otherwise download their data.
DATA_ARGUMENTS = {"airline_entry.py": "airlinedata.dat"}


def label(path):
    return path.relative_to(ROOT).as_posix()


def code_blocks(page):
    text = page.read_text(encoding="utf-8")
    # Leading blank lines make a traceback show the page's own line numbers.
    found = re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page)], ids=label)
def test_the_code_on_a_page_runs(page):
    namespace = {"__name__": "__main__"}
    for block in code_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert {"mq", "smf"} & namespace.keys()


@pytest.mark.parametrize("example", EXAMPLES, ids=label)
def test_an_example_runs_and_prints_numbers(example, monkeypatch, capsys, data_file):
    arguments = [str(data_file(DATA_ARGUMENTS[example.name]))] if example.name in DATA_ARGUMENTS else []
    arguments += ["--quick"] if '"--quick"' in example.read_text(encoding="utf-8") else []
    monkeypatch.setattr(sys, "argv", [str(example), *arguments])
    runpy.run_path(str(example), run_name="__main__")
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    links = [link.partition("#") for link in re.findall(r"\]\(([^)\s]+)\)", prose) if "://" not in link]
    places = [(page.parent / path if path else page, anchor) for path, _, anchor in links]
    assert not [(p, a) for p, a in places if not p.exists() or (a and a not in anchors(p))]


def test_the_reference_shows_the_public_names_as_they_are():
    """A change here is a change to what users rely on. If it is meant, run ``python -m tests.reference``."""
    assert reference.PAGE.read_text(encoding="utf-8") == reference.page()
