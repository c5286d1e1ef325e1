"""The ONNX export, and running it with ONNX Runtime."""

from pathlib import Path
from typing import Any

import onnxruntime
import torch
from onnxruntime.capi import onnxruntime_pybind11_state as runtime_errors

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export import graph, torch_versions
from unrolled.export.manifest import ExportedModel, Manifest
from unrolled.export.onnx.step_modules import add_program, placeholder
from unrolled.export.onnx.translation import Builder, translate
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
    modules = graph.step_modules(network, decompose=True)

    def inline(builder: Builder, number: int, inputs: list[str]) -> list[str]:
        return add_program(builder, modules.programs[number], inputs)

    # A missing operation is named before the long trace.
    for number, each in enumerate(modules.programs):
        inline(Builder(), number, [node.name for node in each.graph.graph.nodes if node.op == "placeholder"])
    for effort in efforts:
        program = graph.trace(network, signature, effort, dynamic=False, modules=modules, call=placeholder)
        model = translate(program, names, graph.output_names(signature), inline)
        (folder / f"{effort}.onnx").write_bytes(model.SerializeToString())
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
            try:
                with progress.waiting(f"loading {effort}.onnx"):
                    self._sessions[key] = onnxruntime.InferenceSession(
                        self._files[effort], options, providers=["CPUExecutionProvider"]
                    )
            except (runtime_errors.NotImplemented, runtime_errors.InvalidGraph) as error:
                raise InputError(
                    f"ONNX Runtime lacks an operation of {effort}.onnx for its type ({error}); keep step modules of "
                    'your own in float32, or export with format="pt2"'
                ) from None
        return self._sessions[key]

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        assert isinstance(effort, str)

        def run(part: Problem, _: None | Design) -> Design:
            outputs = self._session(effort).run(None, {name: x.numpy() for name, x in graph.graph_inputs(part).items()})
            return graph.graph_design([torch.from_numpy(x) for x in outputs])

        return self.in_slices(problem, effort, None, run)
