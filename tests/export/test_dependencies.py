"""What the exports ask of torch, ONNX Runtime and the compiler."""

import platform
import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import onnx
import pytest
import torch
from exported_solvers import USUAL, assert_matches_torch, exported
from packaging.requirements import Requirement

import unrolled
from unrolled.export import torch_versions
from unrolled.export.c import compiler
from unrolled.export.manifest import open_export
from unrolled.export.samples import sample_problem

ROOT = Path(__file__).parents[2]


def node_names(graph):
    for node in graph.node:
        yield node.name
        for attribute in node.attribute:
            yield from node_names(attribute.g)


def test_an_onnx_export_names_its_nodes_and_runs_on_any_torch_unlike_pt2(monkeypatch):
    manifest = exported("onnx", USUAL).manifest
    graph = onnx.load(manifest.folder / "fast.onnx").graph
    names = list(node_names(graph))
    assert all(names) and len(set(names)) == len(names) > len(graph.node)
    monkeypatch.setattr(torch, "__version__", "2.6.0")
    assert_matches_torch(unrolled.load_model(manifest.folder), sample_problem(USUAL, 4), tolerance=1e-2)
    with pytest.raises(unrolled.InputError, match="running the pt2 export needs torch 2.13"):
        open_export(replace(manifest, backend="pt2"))


@pytest.mark.parametrize("version", ["2.6.0+cu124", "2.1.3", "2.130.0"])
@pytest.mark.parametrize("kind", ["onnx", "pt2"])
def test_a_graph_export_names_the_torch_that_it_needs(command, tmp_path, monkeypatch, kind, version):
    monkeypatch.setattr(torch, "__version__", version)
    text = command("export", format=kind, output=tmp_path, fails=True)
    assert "needs torch 2.13" in text and f"this is {version}" in text and not any(tmp_path.iterdir())


def test_the_torch_of_make_and_those_of_the_exports_lie_in_the_declared_range():
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    allowed = next(requirement.specifier for requirement in declared if requirement.name == "torch")
    pinned = (ROOT / "constraints.txt").read_text().split("torch==")[1].strip()
    for releases in torch_versions.SUPPORTED.values():
        assert pinned.rpartition(".")[0] in releases and all(version in allowed for version in (pinned, *releases))
    assert "99.0" in allowed, "a cap would replace a user's newer torch"


@pytest.mark.parametrize(("system", "expected"), [("win32", True), ("darwin", True), ("linux", False)])
def test_ziglang_comes_along_where_compilers_are_rare(system, expected):
    declared = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    assert (
        next(each for each in declared if each.name == "ziglang").marker.evaluate({"sys_platform": system}) == expected
    )


CLANG = r"C:\Program Files\O'Neil #1\clang.exe"


@pytest.mark.parametrize(
    ("system", "text", "expected"),
    [
        ("Windows", r"C:\msys64\bin\gcc.exe -m64", [r"C:\msys64\bin\gcc.exe", "-m64"]),
        ("Windows", CLANG, [CLANG]),
        ("Windows", f"{CLANG} -m64", [CLANG, "-m64"]),
        ("Windows", f'"{CLANG}" -I"D:\\my files"', [CLANG, r"-ID:\my files"]),
        ("Linux", r"/my\ tools/cc '-DA=b c'", ["/my tools/cc", "-DA=b c"]),
        ("Linux", "/my tools/cc -m64", ["/my tools/cc", "-m64"]),
        ("Linux", "ccache gcc", ["ccache", "gcc"]),
        ("Linux", '"gcc', None),
    ],
)
def test_cc_may_hold_backslashes_and_spaces(monkeypatch, system, text, expected):
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(
        shutil, "which", {CLANG, r"C:\msys64\bin\gcc.exe", "/my tools/cc", "ccache", "gcc"}.__contains__
    )
    monkeypatch.setenv("CC", text)
    assert compiler.find_compiler() == expected
