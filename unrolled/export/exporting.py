"""Making an export: write it aside, check it against torch, and only then move it into place."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

from unrolled.errors import InputError
from unrolled.export import manifest as manifests
from unrolled.export.draft import draft_for
from unrolled.export.manifest import Manifest
from unrolled.export.samples import sample_problem
from unrolled.network.eager import Network
from unrolled.network.model import Model, check_effort
from unrolled.network.plan import EFFORTS
from unrolled.network.signature import Signature
from unrolled.system.draws import Stream, gaussian, generator
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

TOLERANCE = 1e-4
"""The largest relative difference from torch's mean objective that an export may show, beyond rounding's own."""
_CHECK_ENTRIES, _QUICK = 2**14, 3.0
_NUDGE, _NUDGES, _MOST_NOISE = 3e-7, 8, 1e-2


def _mean_objective(problem: Problem, model: Model, effort: str) -> float:
    return float(evaluate(problem, model.solve(problem, effort)).objective.mean())


def _rounding_noise(problem: Problem, exported: Model, effort: str, mean: float) -> float:
    """The root mean square of the relative change in `mean` when the channels change in float32's last digits."""
    source = generator(0, Stream.FADING)
    nudged = [problem.replace(h=problem.h * (1 + _NUDGE * gaussian(source, *problem.h.shape))) for _ in range(_NUDGES)]
    return math.sqrt(sum((_mean_objective(each, exported, effort) / mean - 1) ** 2 for each in nudged) / _NUDGES)


def _difference(network: Network, exported: Model, signature: Signature, effort: str, objective: str) -> float:
    """The relative difference from torch in the mean objective.

    Rounding can tip an instance into another local optimum, so a sample that fails is enlarged before it counts.
    Where that would be slow, the export may also differ as much as it does from itself.
    """
    rows = signature.users * signature.user_antennas
    entries = signature.subcarriers * signature.rrhs * rows * (rows + signature.antennas)
    count = max(2, min(128, _CHECK_ENTRIES // (entries * (4 if effort == "best" else 1))))
    for factor in (1, 4, 16):
        problem = sample_problem(signature, factor * count, objective)
        theirs = evaluate(problem, exported.solve(problem, effort))
        mean, infeasible = float(theirs.objective.mean()), int((~theirs.feasible).sum())
        difference = abs(mean / _mean_objective(problem, network, effort) - 1)
        if infeasible:
            break
        if difference <= TOLERANCE:
            return difference
        slow = factor == 16 or network.cost(problem, effort, 4 * len(problem)).seconds > _QUICK
        if slow and difference <= TOLERANCE + min(4 * _rounding_noise(problem, exported, effort, mean), _MOST_NOISE):
            return difference
    raise InputError(
        f"the {exported.name} export failed its check at effort={effort} ({infeasible} infeasible, "
        f"mean objective off by {difference:.1e}) and was not written; try another compiler or format"
    )


@dataclass(frozen=True)
class Outcome:
    """An export's manifest, and its difference from torch by effort; with no compiler there is no model either."""

    manifest: Manifest
    model: manifests.ExportedModel | None
    differences: dict[str, float]


def export(
    network: Network,
    signature: Signature,
    kind: str,
    folder: Path,
    effort: str | None = None,
    *,
    checked: tuple[str, ...] = EFFORTS,
) -> Outcome:
    """Write an export of that `kind` into `folder`, for one effort or for all. `checked` narrows the self-check."""
    backend = manifests.backend(kind)
    if effort is not None:
        check_effort(effort)
    efforts = EFFORTS if effort is None or kind == "c" else (effort,)
    with draft_for(folder) as draft:
        details = backend.write(network, signature, efforts, draft.folder)
        files, depths = draft.seal(network), network.weights.depths
        manifest = Manifest(draft.folder, kind, signature, efforts, network.fingerprint, files, details, depths)
        exported, differences = None, {}
        if backend.can_run():
            exported = manifests.open_export(manifest)
            differences = {
                e: max(_difference(network, exported, signature, e, o) for o in signature.objectives)
                for e in efforts
                if e in checked
            }
        manifest.save()
    manifest = replace(manifest, folder=folder)
    if exported is not None:
        exported.manifest = manifest
    return Outcome(manifest, exported, differences)
