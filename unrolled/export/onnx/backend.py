"""The ONNX export, and running it with ONNX Runtime."""

from pathlib import Path
from typing import Any

import onnxruntime
import torch

from unrolled.export import graph, torch_versions
from unrolled.export.manifest import ExportedModel, Manifest
from unrolled.export.onnx.translation import translate
from unrolled.export.samples import sample_problem
from unrolled.network.budget import Effort
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.system.design import Design
from unrolled.system.problem import Problem


def can_run() -> bool:
    """It needs nothing but this package's dependencies."""
    return True


def write(network: UnrolledWMMSE, signature: Signature, efforts: tuple[str, ...], folder: Path) -> dict[str, Any]:
    """Write a file for each effort, such as `fast.onnx`."""
    torch_versions.require("onnx", "writing")
    names = list(graph.graph_inputs(sample_problem(signature, 1)))
    for effort in efforts:
        program = graph.trace(network, signature, effort, dynamic=False)
        (folder / f"{effort}.onnx").write_bytes(
            translate(program, names, graph.output_names(signature)).SerializeToString()
        )
    return {}


class Exported(ExportedModel):
    """ONNX Runtime on the CPU, with as many threads as torch has."""

    def __init__(self, manifest: Manifest) -> None:
        super().__init__(manifest)
        self._files = {effort: manifest.verified(f"{effort}.onnx").read_bytes() for effort in manifest.efforts}
        self._sessions: dict[tuple[str, int], onnxruntime.InferenceSession] = {}

    def _session(self, effort: str) -> onnxruntime.InferenceSession:
        key = (effort, torch.get_num_threads())
        if key not in self._sessions:
            options = onnxruntime.SessionOptions()
            options.intra_op_num_threads, options.log_severity_level = key[1], 3
            self._sessions[key] = onnxruntime.InferenceSession(
                self._files[effort], options, providers=["CPUExecutionProvider"]
            )
        return self._sessions[key]

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        assert isinstance(effort, str)

        def run(part: Problem, _: None | Design) -> Design:
            outputs = self._session(effort).run(None, {name: x.numpy() for name, x in graph.graph_inputs(part).items()})
            return graph.graph_design([torch.from_numpy(x) for x in outputs])

        return self.in_slices(problem, effort, None, run)
