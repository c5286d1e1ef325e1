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


def differences(found: Tensor, expected: Tensor) -> Tensor:
    """The quantiles of `TOLERANCES` of the relative difference between two objectives `[B]`."""
    relative = (found - expected).abs() / (expected.abs() + 1e-12)
    return relative.quantile(torch.tensor(list(TOLERANCES), dtype=relative.dtype), interpolation="lower")


def _checks(built: Manifest, effort: str) -> list[tuple[Signature, Effort, str]]:
    """What an export must solve as torch does. In C, digital problems have a library of their own, once it is built."""
    signature = built.signature
    runs: list[tuple[Signature, Effort]] = [(signature, effort)]
    if built.details.get("digital") and not built.details.get("on_first_use") and effort != "best":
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


class _Checker:
    """Holds an export against torch, as far as that costs no more than its build did."""

    def __init__(self, network: UnrolledWMMSE, exported: manifests.ExportedModel, build_seconds: float) -> None:
        self.network, self.exported, self.deadline = network, exported, time.monotonic() + build_seconds
        self.plans = cache(partial(check_plan.plans, network, adjustable=exported.adjustable))
        self.done: dict[tuple[Signature, Effort, str, int], float] = {}

    def _compare(self, signature: Signature, effort: Effort, objective: str, allowance: float) -> Comparison | None:
        """A plan beyond its `allowance` runs only if it fits into the rest of the build's time. None runs twice."""
        for plan in self.plans(signature, effort, allowance):
            run = signature, plan.effort, objective, plan.instances
            fits = plan.seconds <= allowance or time.monotonic() + plan.seconds <= self.deadline
            if fits and run not in self.done:
                self.done[run] = _difference(self.network, self.exported, *run)
            if run in self.done:
                is_smaller = isinstance(plan.effort, Budget) and plan.effort != effort
                return Comparison(self.done[run], plan.effort if is_smaller else None)  # type: ignore[arg-type]
        return None

    def at(self, effort: str) -> Comparison | None:
        """None, with a note, unless each of the export's solvers was compared for at least one objective."""
        built = self.exported.manifest
        runs = _checks(built, effort)
        allowance = check_plan.SECONDS[effort] / len(runs)
        found = [(run[0], each) for run in runs if (each := self._compare(*run, allowance))]
        if {signature for signature, _ in found} == {signature for signature, *_ in runs}:
            return Comparison(max(each.difference for _, each in found), found[0][1].budget)
        print(
            f"note: the {built.backend} export is {'only partly' if found else 'not'} checked at effort={effort}, "
            "since torch would take longer than the build did; unrolled.evaluate says whether a design is feasible",
            file=sys.stderr,
            flush=True,
        )
        return None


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
    lazily: bool = False,
) -> Outcome:
    """Write an export of that `kind` into `folder`, for one effort or for all.

    `checked` narrows the self-check. With `lazily`, C builds its digital solver only when a call first needs it.
    """
    backend, signature = manifests.backend(kind), signature.general
    if effort is not None:
        checks.one_of("effort", effort, BY_COST)
    if kind == "c":
        network.require_built_in_modules("the C solver")
    efforts, network = EFFORTS if effort is None or kind == "c" else (effort,), _as_deployed(network)
    with draft_for(folder) as draft, without_autocast(torch.device("cpu")):
        began = time.monotonic()
        with progress.waiting(f"{'building the C' if kind == 'c' else f'tracing the {kind}'} solver for {signature}"):
            options = {"lazily": lazily} if kind == "c" else {}
            details = backend.write(network, signature, efforts, draft.folder, **options)
        build_seconds, files = time.monotonic() - began, draft.seal(network)
        manifest = Manifest(draft.folder, kind, signature, efforts, network.fingerprint, files, details, network.depth)
        exported, comparisons = None, {}
        if backend.can_run():
            with progress.waiting(f"checking the {kind} export against torch"):
                exported = manifests.open_export(manifest)
                if wanted := [each for each in BY_COST if each in efforts and each in checked]:
                    checker = _Checker(network, exported, build_seconds)
                    comparisons = {each: found for each in wanted if (found := checker.at(each))}
        manifest.save()
    manifest = replace(manifest, folder=folder)
    if exported is not None:
        exported.manifest = manifest
    return Outcome(manifest, exported, comparisons)
