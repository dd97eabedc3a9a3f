"""Everything in the manual runs."""

import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import control_maxplus as cm

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SCRIPTS = sorted((ROOT / "docs" / "examples").glob("[!_]*.py"))
EXERCISES = ROOT / "docs" / "exercises"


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
    if script.stem == "parking":
        first, second = re.findall(r"at its best ([\d.]+\d)", run.stdout)
        assert f"pays {first} and {second}" in " ".join(PAGES[0].read_text(encoding="utf-8").split())


@pytest.mark.parametrize("number", range(1, 13))
def test_the_check_passes_the_solution_and_fails_a_wrong_answer(number):
    verdicts = runpy.run_path(EXERCISES / "check.py")["verdicts"]
    (solution,) = (EXERCISES / "solutions").glob(f"{number}_*.py")
    answers = runpy.run_path(solution)
    found = dict(verdicts(number, answers))
    assert set(found.values()) == {"right"}

    statement = re.split(r"\n## ", (EXERCISES / "README.md").read_text(encoding="utf-8"))[number]
    assert all(f"`{name}" in statement for name in found)
    assert "right" not in dict(verdicts(number, {name: spoiled(answers[name]) for name in found})).values()


def spoiled(answer):
    if isinstance(answer, cm.FundamentalSolution):
        return answer @ answer
    return (lambda *args: 1.01 * answer(*args)) if callable(answer) else 1.01 * np.array(answer)


def test_the_check_reports_from_the_command_line(tmp_path):
    (tmp_path / "mine.py").write_text("cost = 24 / 11")
    command = [sys.executable, "-B", EXERCISES / "check.py", "1", "mine.py"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (run.returncode, run.stdout.splitlines()) == (1, ["cost: right", "inputs: missing"])


@pytest.mark.parametrize("module", [cm, cm.payoffs, cm.targets])
def test_every_public_name_has_an_example(module):
    for name in module.__all__:
        member = getattr(module, name)
        assert inspect.ismodule(member) or ">>>" in member.__doc__
