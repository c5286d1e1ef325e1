"""Making an export: write it aside, check it against torch, and only then move it into place."""

import copy
import sys
import time
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.export import check_plan
from unrolled.export import manifest as manifests
from unrolled.export.c import compiler
from unrolled.export.draft import draft_for
from unrolled.export.manifest import Manifest
from unrolled.export.samples import sample_problem
from unrolled.network.budget import BY_COST, EFFORTS, Budget, Effort
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE, without_autocast
from unrolled.network.signature import Signature
from unrolled.system import checks
from unrolled.system.draws import Stream, gaussian, generator
from unrolled.system.report import evaluate

TOLERANCES = {0.5: 1e-4, 0.8: 1e-2}
"""By quantile, how far an instance's objective may differ from torch's, relatively and beyond rounding's own effect."""
UNBUILT = f"the source is not built or checked, since {compiler.MISSING}"
_NUDGE, _MOST_NOISE = 3e-7, 1e-2
_FORECAST_MARGIN = 3
"""A comparison takes at most about so many times its forecast, which leaves out the export's own run."""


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
    return [(*run, objective) for objective in signature.objectives for run in runs]


def _difference(
    network: UnrolledWMMSE,
    exported: Model,
    signature: Signature,
    effort: Effort,
    objective: str,
    count: int | None = None,
) -> float:
    """The median difference from torch's objective, on one fixed sample of `count` instances.

    Rounding tips a few instances into another local optimum, and grows over many steps. So the export may also differ
    four times as much as it does from itself when the channels change in float32's last digits. A sample too small
    to outvote one such instance can pass, but only a larger one can fail.
    """
    count = count or check_plan.usual_count(signature, effort)
    problem, tolerances = sample_problem(signature, count, objective), torch.tensor(list(TOLERANCES.values()))
    theirs, ours = (evaluate(problem, model.solve(problem, effort)) for model in (exported, network))
    found = differences(theirs.objective, ours.objective)
    if theirs.feasible.all():
        if count < check_plan.FEW_INSTANCES and (found > tolerances).any():
            return _difference(network, exported, signature, effort, objective, check_plan.FEW_INSTANCES)
        if (found > tolerances).any():
            nudged = problem.replace(
                h=problem.h * (1 + _NUDGE * gaussian(generator(0, Stream.FADING), *problem.h.shape))
            )
            again = evaluate(nudged, exported.solve(nudged, effort))
            tolerances = tolerances + (4 * differences(again.objective, theirs.objective)[-1]).clamp_max(_MOST_NOISE)
        if (found <= tolerances).all():
            return float(found[0])
    raise InputError(
        f"the {exported.name} export failed its check at effort={effort} ({int((~theirs.feasible).sum())} infeasible, "
        f"objective off by {found[0]:.1e} in the median) and was not written; try another compiler or format"
    )


class Comparison(NamedTuple):
    """An effort's largest median `difference` from torch. `budget` is the smaller one that stood in for it, if any."""

    difference: float
    budget: Budget | None


def _check(
    network: UnrolledWMMSE, exported: manifests.ExportedModel, efforts: list[str], build_seconds: float
) -> dict[str, Comparison]:
    """Hold the export against torch at those efforts, as far as that costs no more than its build did.

    A comparison that `check_plan` could not make small enough runs only if it fits into the rest of that time. Each
    solver's first objective comes first.
    """
    built, deadline, found = exported.manifest, time.monotonic() + build_seconds, dict[str, Comparison]()
    difference, done = cache(partial(_difference, network, exported)), set[tuple[Signature, Effort, str, int]]()
    planned = cache(partial(check_plan.plan, network, adjustable=exported.adjustable))
    for effort in efforts:
        runs = _checks(built.signature, built.backend, effort)
        allowance = check_plan.SECONDS[effort] / len(runs)
        for signature, full, objective in runs:
            plan = planned(signature, full, allowance)
            run = signature, plan.effort, objective, plan.count
            fits = plan.seconds <= allowance or time.monotonic() + _FORECAST_MARGIN * plan.seconds <= deadline
            if fits or run in done:
                done.add(run)
                smaller = plan.effort if isinstance(plan.effort, Budget) and plan.effort != full else None
                so_far = found.get(effort, Comparison(0.0, smaller))
                found[effort] = so_far._replace(difference=max(so_far.difference, difference(*run)))
    if skipped := [effort for effort in efforts if effort not in found]:
        print(
            f"note: the {built.backend} export is not checked at effort={' and '.join(skipped)}, since torch would "
            "take longer than the build did; unrolled.evaluate says whether a design is feasible",
            file=sys.stderr,
            flush=True,
        )
    return found


@dataclass(frozen=True)
class Outcome:
    """An export's manifest, and its check by effort; with no compiler there is no model and no check."""

    manifest: Manifest
    model: manifests.ExportedModel | None
    comparisons: dict[str, Comparison]


def _as_deployed(network: UnrolledWMMSE) -> UnrolledWMMSE:
    """A copy on the CPU, in float32 and in evaluation mode."""
    try:
        return copy.deepcopy(network).cpu().float().eval()
    except (RuntimeError, TypeError) as error:
        raise InputError(
            f"the network cannot be copied for an export ({str(error)[:120]}); let your own modules keep no open "
            "file, and detach any result of a call that they keep"
        ) from error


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
        checks.one_of("effort", effort, BY_COST)
    if kind == "c":
        network.require_built_in_modules("the C solver")
    efforts, network = EFFORTS if effort is None or kind == "c" else (effort,), _as_deployed(network)
    with draft_for(folder) as draft, without_autocast(torch.device("cpu")):
        began = time.monotonic()
        with progress.waiting(f"{'building the C' if kind == 'c' else f'tracing the {kind}'} solver for {signature}"):
            details = backend.write(network, signature, efforts, draft.folder)
        build_seconds, files = time.monotonic() - began, draft.seal(network)
        manifest = Manifest(draft.folder, kind, signature, efforts, network.fingerprint, files, details, network.depth)
        exported, comparisons = None, {}
        if backend.can_run():
            with progress.waiting(f"checking the {kind} export against torch"):
                exported = manifests.open_export(manifest)
                wanted = [each for each in BY_COST if each in efforts and each in checked]
                comparisons = _check(network, exported, wanted, build_seconds)
        manifest.save()
    manifest = replace(manifest, folder=folder)
    if exported is not None:
        exported.manifest = manifest
    return Outcome(manifest, exported, comparisons)
