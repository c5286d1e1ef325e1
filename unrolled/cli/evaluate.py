"""`unrolled evaluate`."""

from functools import partial
from pathlib import Path
from typing import Any

from unrolled.channels.one_ring import draw_channels, random_covariances
from unrolled.cli import inputs
from unrolled.cli.config import Config
from unrolled.cli.source import source
from unrolled.errors import InputError
from unrolled.export.manifest import network_of
from unrolled.network.budget import BY_COST, check_effort
from unrolled.network.module import UnrolledWMMSE
from unrolled.reference.alternation import Schedule
from unrolled.reference.textbook import analog
from unrolled.reference.textbook.precoders import PRECODERS
from unrolled.solving import announce_network, check_method, load_model
from unrolled.studies import lettering
from unrolled.studies.comparison import results as comparison
from unrolled.studies.comparison import tradeoff
from unrolled.studies.estimated import estimated_problem
from unrolled.system import checks
from unrolled.system.fields import MAX_PHASE_BITS
from unrolled.system.problem import Problem

_UNSEEN = 2**40
"""Part of the seed of generated channels, which no training run has."""


def _problem(config: Config, network: UnrolledWMMSE) -> tuple[Problem, Any]:
    """The problem, and its true channels if it holds estimates."""
    count, seed = checks.whole_number("instances", config["instances"], 1, 2**20), (config["seed"], _UNSEEN)
    noise = config["system"]["uplink_noise"]
    if config["input"] is not None:
        if noise is not None:
            raise InputError("system.uplink_noise is for generated channels; store rf and error in the file instead")
        problem, truth = inputs.read_input(config, count)
        if problem.fair and problem.unreachable().any():
            print("Users whom no RRH can reach get a weight of 0 here, so that the methods can be told apart.")
            problem = problem.without_unreachable()
        return problem.to(inputs.device(config)), truth
    problem, truth = inputs.generated_problem(config, count, seed).to(inputs.device(config)), None
    if noise is not None:
        checks.check_estimable(problem.user_antennas, "system.uplink_noise")
        if config["scenario"] not in (None, "paper") or problem.wideband:
            raise InputError("system.uplink_noise needs scenario=paper without subcarriers; leave one of them out")
        covariance = random_covariances(count, problem.users, problem.rrhs, problem.antennas, seed=seed).to(
            problem.h.device
        )
        sampled = problem.replace(h=draw_channels(covariance, config["samples"], seed=(*seed, 1)))
        rf, truth = network.solve(sampled).rf, draw_channels(covariance, seed=seed)
        # The serving sets stay those for which the analog stage was made.
        problem = estimated_problem(problem.replace(h=truth, serving=sampled.serving), covariance, rf, noise, seed)
        print("Every method gets the analog stage that the network designed from the covariances.")
    print(f"Generated {inputs.scenario(config).description} channels\n{inputs.describe(problem, count)}")
    inputs.warn_about_units(problem)
    return problem, truth


def evaluate(config: Config) -> None:
    """Print the comparison, and write its tables and plots."""
    extra = config["method"] if isinstance(config["method"], list) else [config["method"] or "network"]
    for method in extra:
        check_method(method)
    check_effort(config["effort"])
    bits = [checks.whole_number("an entry of phase_bits", b, 1, MAX_PHASE_BITS) for b in config["phase_bits"]]
    model, folder, rounds = load_model(config["model"]), Path(config["output"]), config["rounds"]
    network = network_of(model)
    problem, truth = _problem(config, network)
    if bits and (problem.rf is not None or problem.phase_bits):
        raise InputError("phase_bits compares resolutions of a free analog stage; leave out rf and system.phase_bits")
    folder.mkdir(parents=True, exist_ok=True)

    announce_network(problem, model, config["effort"], len(problem))
    run = partial(model.solve, effort=config["effort"])
    run(problem[:1])  # the first call loads what it needs
    ours = comparison.timed(problem, run)
    print("Running the reference ...", flush=True)
    others = comparison.beside_network(problem, ours, extra, Schedule(rounds), config["seed"])
    reference, title = others[0], lettering.title(problem, source(config))
    print(f"\n{comparison.compare(problem, [ours, *others], reference, truth, title, folder)}\n", flush=True)
    print(comparison.remaining_gain(ours, others[-1]), flush=True)
    if textbook := [name for name in PRECODERS if name in extra]:
        print(f"Analog stage of {', '.join(textbook)}: {analog.described(problem)}.")
    if problem.error is not None:
        print("'bound' is the paper's rate bound given the estimate; the percentages use it.")
    efforts = tradeoff.with_and_without_training(problem, network, BY_COST if config["tradeoff"] else ("instant",))
    print(f"\n{tradeoff.training_gain(problem, efforts, reference, folder)}\n", flush=True)
    print(tradeoff.objective_against_layers(problem, network, reference, title, folder))
    if config["tradeoff"]:
        exported = {} if model is network else {config["effort"]: ours}
        print(tradeoff.objective_against_time(problem, network, efforts, reference, rounds, exported, title, folder))
    if bits:
        print(tradeoff.phase_bit_loss(problem, network, config["effort"], reference, rounds, bits, title, folder))
    print(f"Wrote CSV and plots to {folder}")
