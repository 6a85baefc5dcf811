"""The code in the README, the manual and the examples runs."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SCRIPTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in [*sorted(ROOT.glob("examples/**/*.py")), *sorted(ROOT.glob("benchmarks/*.py"))]
    if "Options(__doc__)" in path.read_text()
]

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(autouse=True)
def _apart(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyro.clear_param_store()
    yield
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_a_page_runs_from_top_to_bottom(page):
    names = {"__name__": "page"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), names)
    assert "torchsmc" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
def test_an_example_runs_tiny(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [script, "--size", "tiny"])
    runpy.run_module(script, run_name="__main__")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed)
