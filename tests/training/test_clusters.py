"""Training in several processes: started by the command, by a sweep or by srun. All of it stays on loopback."""

import multiprocessing
import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from tiny_training import TINY, same_weights

from unrolled import InputError
from unrolled.cli import inputs
from unrolled.nn import UnrolledWMMSE
from unrolled.training import processes

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}


@pytest.fixture
def environment():
    with patch.dict(os.environ):
        for name in [name for name in os.environ if name.startswith(("SLURM_", "MASTER_"))]:
            del os.environ[name]
        yield os.environ


def slurm(**values):
    return {f"SLURM_{name.upper()}": str(value) for name, value in values.items()}


@pytest.mark.long
def test_two_processes_share_the_work_alike_under_srun_and_in_a_sweep(tmp_path, environment):
    environment.update(LOOPBACK, MASTER_PORT=str(find_free_network_port()))
    script = Path(__file__).with_name("two_processes.py")
    sizes = "{users:2,rrhs:2,antennas:4,rf_chains:2,objective:sum_rate}"
    arguments = [sys.executable, script, *TINY, f"families=[{sizes},{sizes}]", "label_seconds=9"]
    ended = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=400)
    assert ended.returncode == 0, ended.stderr
    for launcher in ("srun", "sweep"):
        first, second, *batches = (
            (tmp_path / f"{launcher}.{kind}").read_text().splitlines()
            for kind in ("label0", "label1", "batch0", "batch1")
        )
        # Each process labels one family's 12 instances, and the first also the 2 that are held out.
        assert (len(first), len(second), len({*first, *second})) == (14, 12, 26)
        assert len(batches[0] + batches[1]) == len({*batches[0], *batches[1]}) == 12
    assert UnrolledWMMSE.load(tmp_path / "srun").config["steps_done"] == 6
    assert same_weights(tmp_path / "srun", tmp_path / "sweep" / "0")
    assert ended.stdout.count("Held-out instances") == ended.stderr.count("step 6 of 6") == 2


def test_a_sweep_through_submitit_equals_serial_runs(tmp_path, command):
    short = [*TINY, "steps=2"]
    sweep = ["--multirun", "seed=3,4", "hydra/launcher=submitit_local", f"output={tmp_path / 'sweep'}"]
    subprocess.run([sys.executable, "-m", "unrolled", "train", *short, *sweep], check=True, timeout=240, cwd=tmp_path)
    for number, seed in enumerate([3, 4]):
        command("train", *short, seed=seed, output=tmp_path / str(seed))
        assert same_weights(tmp_path / "sweep" / str(number), tmp_path / str(seed))


def test_a_task_takes_its_rank_and_its_peer_from_its_job_step(environment):
    environment.update(slurm(ntasks=32, nnodes=4, nodelist="n[01-04]", job_id=77, step_id=1), ENVIRONMENT="BATCH")
    environment.update(slurm(step_num_tasks=8, step_num_nodes=2, step_nodelist="n[03-04]", step_tasks_per_node="4(x2)"))
    environment.update(slurm(procid=6, localid=2, nodeid=1))
    assert processes.join_launcher(processes=4, nodes=2) == 6
    found = [environment[name] for name in ("LOCAL_RANK", "GROUP_RANK", "WORLD_SIZE", "MASTER_ADDR")]
    assert found == ["2", "1", "8", "n03"]


@pytest.mark.parametrize(
    "variables",
    [
        {},
        slurm(ntasks=2, ntasks_per_node=2, procid=0) | {"ENVIRONMENT": "BATCH"},
        slurm(ntasks=2, job_name="interactive"),
        slurm(ntasks=2, procid=0, job_name="interactive", step_id=0xFFFFFFFA),
        slurm(ntasks=2, step_num_tasks=1, procid=0),
    ],
    ids=["no Slurm", "batch script", "salloc", "the shell of salloc", "one task"],
)
def test_a_lone_process_starts_its_own_workers(environment, variables):
    environment.update(variables)
    assert processes.join_launcher(processes=2, nodes=1) is None


@pytest.mark.parametrize("name", ["bash", "interactive", "mine"])
def test_a_shell_is_told_from_the_steps_that_inherit_its_name_and_port(environment, name):
    def rank(procid, task):
        step = slurm(step_num_tasks=2, job_name=name, pty_port=40000, procid=procid, task_pid=task)
        with patch.dict(environment, step | LOOPBACK):
            return processes.join_launcher(processes=2, nodes=1)

    ours, theirs = os.openpty()
    with open(ours), open(theirs) as terminal:
        shell, script = (subprocess.Popen(["sleep", "60"], stdin=stdin) for stdin in (terminal, subprocess.DEVNULL))
        try:
            assert rank(0, shell.pid) is None
            assert [rank(0, os.getpid()), rank(0, script.pid), rank(1, script.pid)] == [0, 0, 1]
        finally:
            for process in (shell, script):
                process.kill()
                process.wait()


@pytest.mark.parametrize(
    ("variables", "keys", "message"),
    [
        (slurm(ntasks=2, procid=0), [], "srun --nodes=1 --ntasks-per-node=1"),
        (slurm(ntasks=2, nnodes=2, procid=1), ["nodes=2", "processes=4"], "srun --nodes=2 --ntasks-per-node=4"),
        (slurm(ntasks=4, nnodes=2, procid=0, tasks_per_node="3,1"), ["nodes=2", "processes=2"], "unevenly"),
        ({"TORCHELASTIC_RUN_ID": "1", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}, [], "--nproc-per-node"),
        ({}, ["nodes=2"], "needs a launcher"),
        ({}, ["device=cuda:1", "processes=2"], "cuda:1 is one device"),
        ({}, ["device=cuda", "processes=999"], "need a GPU each"),
    ],
)
def test_processes_that_do_not_fit_are_refused(command, tmp_path, monkeypatch, environment, variables, keys, message):
    environment.update(variables | LOOPBACK)
    monkeypatch.setattr(inputs, "device", lambda config: torch.device(config["device"]))
    assert message in command("train", *TINY, *keys, output=tmp_path / "run", fails=True)
    assert not (tmp_path / "run").exists()


def refuse():
    raise InputError("no such luck")


def first_waits_while_second(fail):
    return fail() if os.environ["RANK"] == "1" else time.sleep(600)


def die():
    os._exit(9)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize(("fail", "message"), [(refuse, "no such luck"), (die, "process 1 ended with status 9")])
def test_the_failure_of_one_worker_ends_all(monkeypatch, fail, message):
    # Forked workers need not import torch again.
    forking = multiprocessing.get_context("fork")
    monkeypatch.setattr(multiprocessing, "get_context", lambda _=None: forking)
    before = set(multiprocessing.active_children())
    with pytest.raises(InputError, match=message):
        processes.in_workers(partial(first_waits_while_second, fail), 2)
    assert set(multiprocessing.active_children()) <= before
