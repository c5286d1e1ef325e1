"""`python -m benchmarks`."""

import subprocess
import sys
from pathlib import Path

from benchmarks import timing
from benchmarks.parts import speed
from benchmarks.registry import run_part
from benchmarks.run import Run


def test_a_part_prints_its_table_and_stores_it(tmp_path):
    command = [sys.executable, "-X", "utf8", "-m", "benchmarks", "bound", "--only", "convex", "--output", tmp_path]
    printed = subprocess.check_output(command, cwd=Path(__file__).parents[1], encoding="utf-8")
    assert printed == (tmp_path / "bound-convex.md").read_text(encoding="utf-8")
    rows = [line.split("|") for line in printed.splitlines() if line.startswith("| `limits/")]
    assert len(rows) == 2 and all(0 <= float(row[2]) <= 0.05 for row in rows)


def test_the_speed_against_the_release_asks_for_the_history(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(speed, "CHECKOUT", tmp_path)
    monkeypatch.setenv("GIT_DIR", str(tmp_path))
    monkeypatch.setattr(timing, "pin_to_one_core", lambda: None)
    assert run_part(Run("speed", tmp_path)) == 2
    assert f"a clone whose history has the release {speed.RELEASE}" in capsys.readouterr().err
