"""`solve plot=FILE`, and the progress of `reproduce` in a pipe."""

import sys
from types import ModuleType

import numpy as np
import pytest
from matplotlib.figure import Figure

import unrolled
from unrolled import progress, solving
from unrolled.files import protection, source
from unrolled.plotting import canvas, picture
from unrolled.studies.figures import reproduce


@pytest.fixture
def gappy(tmp_path):
    h = unrolled.random_channels(4, 2, 1, 4).numpy()
    h[0] = np.nan
    np.savez(tmp_path / "h.npz", h=h)
    return {"input": tmp_path / "h.npz", "file.skip_nan": True, "output": tmp_path / "d.npz"}


def test_the_chosen_instance_is_drawn_from_a_later_slice(command, gappy, tmp_path, monkeypatch):
    monkeypatch.setattr(source, "_SLICE_BYTES", 256)
    figures, draw = [], picture.draw
    monkeypatch.setattr(picture, "draw", lambda *arguments: figures.append(draw(*arguments)) or figures[0])
    path = tmp_path / "new" / "d.svg"
    assert "Drew instance 3" in command("solve", "view.instance=3", "view.array=[2,2]", **gappy, plot=path)
    rates = next(panel for panel in figures[0].axes if panel.get_label() == "rates")
    assert [bar.get_width() for bar in rates.patches] == pytest.approx(np.load(gappy["output"])["rates"][2])
    assert r"2 \times 2" in path.read_text()
    protection.check_plot(path)


@pytest.mark.parametrize("suffix", [".png", ".PDF", ".svg"])
def test_only_our_own_plot_is_replaced_unasked(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    canvas.write_figure(Figure((1, 1)), path, {"Creator": protection.PLOT_MARK})
    protection.check_plot(path)
    canvas.write_figure(Figure((1, 1)), path)
    protection.check_plot(path, overwrite=True)
    with pytest.raises(unrolled.InputError, match="overwrite=true"):
        protection.check_plot(path)


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("a.jpg", [], ".png, .pdf or .svg; set plot"),
        ("photo.png", [], "would be lost"),
        ("link.png", ["overwrite=true"], "is the input"),
        ("photo.png/a.png", [], "cannot be written"),
        ("a.png", ["view.instance=4"], "from 0 to 3"),
        ("a.png", ["view.instance=0"], "is skipped"),
        ("a.png", ["view.array=[3,3]"], "view.array does not describe 4"),
    ],
)
def test_a_bad_plot_is_refused_before_solving(command, gappy, tmp_path, monkeypatch, name, keys, message):
    (tmp_path / "photo.png").write_bytes(b"\x89PNG mine")
    (tmp_path / "link.png").symlink_to(gappy["input"])
    monkeypatch.delattr(solving, "solve")
    assert message in command("solve", *keys, "file.convention=plain", **gappy, plot=tmp_path / name, fails=True)
    assert {path.name for path in tmp_path.iterdir()} == {"h.npz", "photo.png", "link.png"}


def test_reproduce_gives_a_pipe_plain_lines_and_its_workers_are_silent(command, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_AFTER", 0)
    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0)
    monkeypatch.setitem(sys.modules, "ipykernel", ModuleType("ipykernel"))  # imported, but no notebook
    keys = ["figures=[user_antennas]", "grid.user_antennas=[1]", "feature_draws=2", "launcher.workers=1"]
    lines = command("reproduce", *keys, output=tmp_path).split("\n")[1:-1]
    assert [line.split(" after ")[0] for line in lines] == ["points: 50%", "points: 100%"]
    reproduce._in_worker(lambda points: reproduce._await(points, 1, "points"), None)
    assert capsys.readouterr().err == "" and not progress.is_watched()
