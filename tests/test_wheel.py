import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from tiny_training import TINY

ROOT = Path(__file__).parents[1]


@pytest.mark.long
def test_the_wheel_runs_every_main_command_outside_the_checkout(tmp_path):
    source, home = tmp_path / "source", tmp_path / "environment"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "outputs", "build", "*.egg-info", "docs", "__pycache__")
    )
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source], check=True)
    shutil.rmtree(source)
    venv.create(home)
    python = home / "bin" / "python"
    wheel = next(tmp_path.glob("*.whl"))
    subprocess.run(
        [sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel], check=True
    )
    # The dependencies are borrowed, not downloaded again. A plain path does not bring the editable install along.
    (next(home.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    def run(*arguments):
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        return subprocess.check_output(arguments, cwd=tmp_path, env=environment, text=True)

    code = "import unrolled as u; u.save_problem('p.npz', u.Problem(u.random_channels(3, 2, 1, 3))); print(u.__file__)"
    assert run(python, "-c", code).startswith(str(home))
    program = home / "bin" / "unrolled"
    assert "network.safetensors" in run(program, "train", *TINY, "steps=3", "output=run")
    assert "upper bound" in run(program, "evaluate", "input=p.npz", "rounds=2", "tradeoff=false")
    assert "feasible" in run(program, "export", "input=p.npz", "output=fast")
    assert "3 of 3 designs feasible" in run(program, "solve", "model=fast", "input=p.npz", "output=d.npz")
