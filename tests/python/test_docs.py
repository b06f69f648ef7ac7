"""The code of the README and the manual runs, and their lists are complete."""

import re
import subprocess
import sys
from pathlib import Path

import ibmpop as ibm
import pytest
from blocks import python_blocks

ROOT = Path(__file__).resolve().parents[2]
PAGES = sorted((ROOT / "docs").glob("*.md"))
WITH_CODE = [page for page in [ROOT / "README.md", *PAGES] if python_blocks(page)]


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    # As a script of its own, because some pages start processes. Its lines are numbered as in the page.
    lines = []
    for block in python_blocks(page):
        lines += block.splitlines()[len(lines) :]
    script = tmp_path / "page.py"
    script.write_text("\n".join(lines), encoding="utf-8")
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.setenv("PYTHONUTF8", "1")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("where", "form"), [("README.md", "(docs/{})"), ("mkdocs.yml", " {}\n")])
def test_every_page_is_listed(where, form):
    assert [page.name for page in PAGES if form.format(page.name) not in read(where)] == []


def test_every_public_name_is_in_the_reference():
    documented = set(re.findall(r"^::: ibmpop\.(\w+)", read("docs/reference.md"), re.MULTILINE))
    assert documented == set(ibm.__all__) - {"__version__"}


def test_every_example_is_in_the_gallery():
    scripts = (ROOT / "examples").glob("[a-z]*.py")
    assert [script.name for script in scripts if f"examples/{script.name}" not in read("docs/gallery.md")] == []
