"""Making an export: write it aside, check it against torch, and only then move it into place."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.export import manifest as manifests
from unrolled.export.draft import draft_for
from unrolled.export.manifest import Manifest
from unrolled.export.samples import sample_problem
from unrolled.network.budget import EFFORTS, Budget, Effort, check_effort
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.system.draws import Stream, gaussian, generator
from unrolled.system.report import evaluate

TOLERANCES = {0.5: 1e-4, 0.8: 1e-2}
"""By quantile, how far an instance's objective may differ from torch's, relatively and beyond rounding's own effect."""
_CHECK_ENTRIES, _NUDGE, _MOST_NOISE = 2**14, 3e-7, 1e-2


def differences(found: Tensor, expected: Tensor) -> Tensor:
    """The quantiles of `TOLERANCES` of the relative difference between two objectives `[B]`."""
    relative = (found - expected).abs() / (expected.abs() + 1e-12)
    return relative.quantile(torch.tensor(list(TOLERANCES), dtype=relative.dtype), interpolation="lower")


def _checks(signature: Signature, kind: str, effort: str) -> list[tuple[Signature, Effort, str]]:
    """What an export must solve as torch does. In C, digital problems have a library of their own."""
    runs: list[tuple[Signature, Effort]] = [(signature, effort)]
    if kind == "c" and signature.can_be_digital and effort != "best":
        # Without last rounds, since only torch goes on to polish their result.
        runs.append((replace(signature, digital=True), effort if effort == "instant" else Budget(steps=0)))
    return [(*run, objective) for run in runs for objective in signature.objectives]


def _difference(network: UnrolledWMMSE, exported: Model, signature: Signature, effort: Effort, objective: str) -> float:
    """The median difference from torch's objective, on one fixed sample.

    Rounding tips a few instances into another local optimum, and grows over many steps. So the export may also differ
    four times as much as it does from itself when the channels change in float32's last digits.
    """
    rows = signature.users * signature.user_antennas
    entries = signature.subcarriers * signature.rrhs * rows * (rows + signature.antennas)
    count = max(3, min(64, _CHECK_ENTRIES // (entries * (4 if effort == "best" else 1))))
    problem = sample_problem(signature, count, objective)
    nudged = problem.replace(h=problem.h * (1 + _NUDGE * gaussian(generator(0, Stream.FADING), *problem.h.shape)))
    runs = ((problem, exported), (problem, network), (nudged, exported))
    theirs, ours, again = (evaluate(each, model.solve(each, effort)) for each, model in runs)
    found = differences(theirs.objective, ours.objective)
    noise = (4 * differences(again.objective, theirs.objective)[-1]).clamp_max(_MOST_NOISE)
    if theirs.feasible.all() and (found <= torch.tensor(list(TOLERANCES.values())) + noise).all():
        return float(found[0])
    raise InputError(
        f"the {exported.name} export failed its check at effort={effort} ({int((~theirs.feasible).sum())} infeasible, "
        f"objective off by {found[0]:.1e} in the median) and was not written; try another compiler or format"
    )


@dataclass(frozen=True)
class Outcome:
    """An export's manifest, and its difference from torch by effort; with no compiler there is no model either."""

    manifest: Manifest
    model: manifests.ExportedModel | None
    differences: dict[str, float]


def export(
    network: UnrolledWMMSE,
    signature: Signature,
    kind: str,
    folder: Path,
    effort: str | None = None,
    *,
    checked: tuple[str, ...] = EFFORTS,
) -> Outcome:
    """Write an export of that `kind` into `folder`, for one effort or for all. `checked` narrows the self-check."""
    backend, signature = manifests.backend(kind), signature.general
    if effort is not None:
        check_effort(effort)
    efforts = EFFORTS if effort is None or kind == "c" else (effort,)
    with draft_for(folder) as draft:
        details = backend.write(network, signature, efforts, draft.folder)
        files = draft.seal(network)
        manifest = Manifest(draft.folder, kind, signature, efforts, network.fingerprint, files, details, network.depth)
        exported, differences = None, {}
        if backend.can_run():
            exported = manifests.open_export(manifest)
            differences = {
                e: max(_difference(network, exported, *check) for check in _checks(signature, kind, e))
                for e in efforts
                if e in checked
            }
        manifest.save()
    manifest = replace(manifest, folder=folder)
    if exported is not None:
        exported.manifest = manifest
    return Outcome(manifest, exported, differences)
