"""What `train` says when it stops, when it goes on, and in a pipe."""

import signal
import sys

import pytest
from tiny_training import TINY

from unrolled.cli.main import run
from unrolled.training import data, labels

SHORT = [*TINY, "layers=1", "instances=8", "recipe_candidates=0"]


@pytest.fixture(autouse=True)
def usual_handlers():
    """Tests that run in the background inherit an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_says_how_to_go_on_and_the_next_run_says_that_it_does(tmp_path, capsys, monkeypatch, stop, status):
    arguments, draw = ["train", *SHORT, f"output={tmp_path}"], data.draw
    with monkeypatch.context() as patch:
        patch.setattr(labels, "label", lambda *_, **__: signal.raise_signal(stop))
        assert run(arguments) == status
    assert capsys.readouterr().err.endswith("run the same command to go on from step 0 of 6\n")
    with monkeypatch.context() as patch:
        patch.setattr(data, "draw", lambda *a: signal.raise_signal(stop) if a[2] == 4 else draw(*a))
        assert run(arguments) == status
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("interrupted") and last.endswith("run the same command to go on from step 3 of 6")
    assert run(arguments) == 0
    assert f"Resuming {tmp_path} from step 3 of 6" in capsys.readouterr().err


def test_a_pipe_gets_plain_lines_and_a_terminal_a_bar(tmp_path, command, monkeypatch):
    text = command("train", *SHORT, output=tmp_path / "piped")
    assert all(f"step {step} of 6: " in text for step in (0, 3, 6))
    assert "\r" not in text and "%|" not in text and "\x1b" not in text
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    text = command("train", *SHORT, "steps=3", output=tmp_path / "watched")
    assert "%|" in text and "step 3 of 3: " in text
