"""Everything in the manual runs."""

import inspect
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import control_maxplus as cm

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SCRIPTS = sorted((ROOT / "docs").rglob("[!_]*.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, capsys):
    """A page's Python blocks run in order, and an ``output`` block holds what the one before it printed."""
    text, names = page.read_text(encoding="utf-8"), {}
    for code, shown in re.findall(r"```python\n(.*?)```(?:\s*```output\n(.*?)```)?", text, re.DOTALL):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_script_runs_anywhere_and_writes_nothing(script, tmp_path):
    headless = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    command = [sys.executable, "-B", "-W", "error::RuntimeWarning", script]
    run = subprocess.run(command, cwd=tmp_path, env=headless, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert run.stdout and not list(tmp_path.iterdir())


@pytest.mark.parametrize("module", [cm, cm.payoffs, cm.targets])
def test_every_public_name_has_an_example_and_a_place_in_the_reference(module):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in module.__all__:
        member = getattr(module, name)
        assert name in reference and (inspect.ismodule(member) or ">>>" in member.__doc__)
