import json
import re

import pytest

import unrolled
from unrolled.export.matlab.folder import contents
from unrolled.nn import UnrolledWMMSE
from unrolled.system.fields import FIELDS, OTHER_UNITS


def listing(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_export_needs_no_compiler_and_names_its_weights(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "absent")
    printed = command("export", "system.users=3", format="matlab", output=tmp_path)
    assert "help unrolled" in printed and "ignores system.users" in printed
    assert sorted(path.name for path in tmp_path.glob("*.m")) == ["precode.m", "unrolled.m", "unrolled_example.m"]
    assert {*json.loads((tmp_path / "export.json").read_text())["files"], "export.json"} == set(listing(tmp_path))
    weights = tmp_path / "weights.safetensors"
    assert f"set model to {weights}" in command(
        "solve", scenario="paper", model=tmp_path, output=tmp_path / "d.npz", fails=True
    )
    assert unrolled.load_model(weights).fingerprint == unrolled.load_model().fingerprint
    assert "or matlab" in command("export", format="octave", output=tmp_path, fails=True)


@pytest.mark.parametrize("name", ["unrolled.m", "private/refuse.m", "private", "export.json", "unrolled.m/notes"])
def test_a_foreign_file_stops_the_export(command, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"mine": 1}')
    assert "would be lost" in command("export", format="matlab", output=tmp_path, fails=True)
    assert listing(tmp_path) == {name: b'{"mine": 1}'}


def test_a_new_export_replaces_only_the_earlier_one(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "absent")
    folder, mine = tmp_path / "export", {"mine.m": b"1", "private/mine.m": b"2"}
    command("export", format="matlab", output=folder)
    for name, text in mine.items():
        (folder / name).write_bytes(text)
    (tmp_path / "outside").write_text("mine")
    record = json.loads((folder / "export.json").read_text())
    (folder / "export.json").write_text(json.dumps(record | {"files": record["files"] | {"../outside": ""}}))
    command("export", format="c", output=folder)
    assert {name: text for name, text in listing(folder).items() if name.endswith(".m")} == mine
    command("export", format="matlab", output=folder)
    assert not (folder / "unrolled.c").exists() and (tmp_path / "outside").exists()
    (folder / "export.json").write_text('{\n  "form')
    command("export", format="matlab", output=folder)
    assert json.loads((folder / "export.json").read_text())["backend"] == "matlab"


def test_other_weights_give_the_source_another_name():
    network = unrolled.load_model()
    other = UnrolledWMMSE(layers=network.depth)
    first, again, second = (contents(each)["private/source.txt"] for each in (network, network, other))
    assert first == again != second


def test_the_help_names_every_option():
    texts = contents(unrolled.load_model())
    of_precode = re.findall(r"'(\w+)'", re.search(r"read_options\(.*?\}, \{(.*?)\}", texts["precode.m"], re.S)[1])
    options = {
        "unrolled.m": {*FIELDS, *OTHER_UNITS, "rrhs", "effort", "start"} - {"h"},
        "precode.m": set(of_precode) - {"power"},
    }
    assert set(OTHER_UNITS) < options["precode.m"] < options["unrolled.m"]
    for file, names in options.items():
        for name in names:
            assert re.search(rf"^%     (\w+, )?{name}\b", texts[file].split("\n\n")[0], re.MULTILINE), (file, name)


def test_the_code_has_none_of_octaves_own_syntax():
    octave_only = r'[#"!]|\+\+|[-+*/^|&]=|\*\*|\)\(|\b(end[a-z_]+|unwind_protect|until|printf|puts|print_usage)\b'
    for name, text in contents(unrolled.load_model()).items():
        if name.endswith(".m"):
            code = re.sub(r"(?<![\w)\]}.'])'(?:[^'\n]|'')*'|%.*|@\([^)]*\)", " ", text)
            assert text.isascii() and not re.search(octave_only, code), name
