"""The processes of a run: who starts them, and which device each takes.

Whether srun, torchrun or this module starts a process, it finds its rank in torchrun's variables. Lightning starts
none: it would run `sys.argv` again, which in a sweep or a notebook is not this run.
"""

import multiprocessing
import os
import pickle
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import wait
from typing import Any, TypeVar
from unittest.mock import patch

import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch.plugins.environments import SLURMEnvironment, TorchElasticEnvironment
from tqdm import tqdm

from unrolled.errors import InputError
from unrolled.interruption import STOPS, handled

Result = TypeVar("Result")

_FIRST_PORT, _PORTS = 15000, 10000
_RESERVED_STEPS = 0xFFFFFFF0
"""From here on, step numbers stand for a job's script, for salloc's shell or for a login."""


def devices(device: torch.device, processes: int) -> int | list[int]:
    """Lightning's `devices` for one node: a device for each process."""
    if device.type == "cpu":
        return processes
    if device.index is not None:
        if processes > 1:
            raise InputError(
                f"device={device} is one device and processes={processes} need one each; "
                f"set device={device.type} and choose among GPUs with CUDA_VISIBLE_DEVICES, or set processes=1"
            )
        return [device.index]
    if device.type == "cuda" and (found := torch.cuda.device_count()) < processes:
        raise InputError(
            f"processes={processes} need a GPU each and this process sees {found}; "
            f"lower processes, or on Slurm ask for --gpus-per-node={processes}"
        )
    return processes


def _slurm(*names: str, default: str = "") -> str:
    """The first of these variables that is set. Those of the job step go first, since it may use part of the job."""
    return next((os.environ[f"SLURM_{name}"] for name in names if f"SLURM_{name}" in os.environ), default)


def _typed_in_a_shell() -> bool:
    """Whether this step is `srun --pty bash`, of whose tasks only the first has the user's shell.

    The steps that such a shell starts inherit its name and `SLURM_PTY_PORT`, so neither tells them from it.
    """
    task = int(_slurm("TASK_PID", default="0"))
    # An interactive shell gives each command a process group of its own, and a script does not.
    if not _slurm("PTY_PORT") or _slurm("PROCID") != "0" or task in (os.getpid(), os.getpgrp()):
        return False
    try:
        return os.readlink(f"/proc/{task}/fd/0").startswith("/dev/pts/")
    except OSError:  # a container can hide the task
        return os.isatty(0)


def _srun_tasks() -> int:
    """How many copies of this command srun has started. A batch script or a shell is one, whatever its job may use."""
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and not _slurm("STEP_NUM_TASKS")
    reserved = not 0 <= int(_slurm("STEP_ID", default="0")) < _RESERVED_STEPS
    if in_script or reserved or not _slurm("PROCID") or _typed_in_a_shell():
        return 1
    return int(_slurm("STEP_NUM_TASKS", "NTASKS", default="1"))


def _variables(rank: int, local_rank: int, node: int, ranks: int, address: str, port: int) -> dict[str, str]:
    values = {"RANK": rank, "LOCAL_RANK": local_rank, "GROUP_RANK": node, "WORLD_SIZE": ranks}
    return {name: str(value) for name, value in values.items()} | {
        "MASTER_ADDR": address,
        "MASTER_PORT": os.environ.get("MASTER_PORT", str(port)),
    }


def _srun_variables(ranks: int) -> dict[str, str]:
    hosts = _slurm("STEP_NODELIST", "JOB_NODELIST", "NODELIST", default="127.0.0.1")
    address = os.environ.get("MASTER_ADDR") or SLURMEnvironment.resolve_root_node_address(hosts)
    # Every task must find the same port, and other jobs and steps on the node another.
    port = _FIRST_PORT + (int(_slurm("JOB_ID", default="0")) + 101 * int(_slurm("STEP_ID", default="0"))) % _PORTS
    rank, local_rank, node = (int(_slurm(name, default="0")) for name in ("PROCID", "LOCALID", "NODEID"))
    return _variables(rank, local_rank, node, ranks, address, port)


def join_launcher(processes: int, nodes: int) -> int | None:
    """This process's rank among those that srun or torchrun has started; None if neither has started several."""
    ranks, asked = processes * nodes, f"nodes={nodes} processes={processes}"
    srun = f"srun --nodes={nodes} --ntasks-per-node={processes}"
    if TorchElasticEnvironment.detect():
        started, on_node = (int(os.environ[name]) for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"))
        if (started, on_node) != (ranks, processes):
            raise InputError(
                f"torchrun started {started} processes, {on_node} on this node, and the run has {asked}; "
                "make --nnodes equal nodes and --nproc-per-node equal processes"
            )
    elif (tasks := _srun_tasks()) > 1:
        used = int(_slurm("STEP_NUM_NODES", "NNODES", "JOB_NUM_NODES", default="1"))
        uneven = "," in _slurm("STEP_TASKS_PER_NODE", "TASKS_PER_NODE")
        if (tasks, used) != (ranks, nodes) or uneven:
            raise InputError(
                f"srun started {tasks} tasks{' unevenly' if uneven else ''} on {used} node(s) and the run has {asked}; "
                f"change those keys, or start it with {srun}"
            )
        os.environ.update(_srun_variables(ranks))
    elif nodes > 1:
        raise InputError(f"nodes={nodes} needs a launcher; start the command with {srun}, or with torchrun")
    else:
        return None
    return int(os.environ["RANK"])


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _serve(pipe: Any) -> None:
    """A worker: sends back what its work returns, or the error that the user can mend."""
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # The default lock is a named semaphore, which a killed worker would leave behind.
    tqdm.set_lock(threading.RLock())
    work = pickle.loads(pipe.recv_bytes())
    try:
        pipe.send(work())
    except (InputError, OSError) as error:
        pipe.send(error)


def _answer(pipe: Any, worker: Any) -> Any:
    try:
        answer = pipe.recv()
    except (EOFError, ConnectionError):
        worker.join()
        raise InputError(
            f"{worker.name} ended with status {worker.exitcode}; see above for a cause, or check the free memory, "
            "and run the same command to go on"
        ) from None
    if isinstance(answer, Exception):
        raise answer
    return answer


def in_workers(work: Callable[[], Result], count: int) -> Result:
    """Call `work` in `count` new processes on this machine, and return what the first returns.

    None of them outlives this call or this process, and the failure of one ends all.
    """
    context, port = multiprocessing.get_context("spawn"), find_free_network_port()
    workers: dict[Any, Any] = {}
    try:
        for rank in range(count):
            ours, theirs = context.Pipe()
            worker = context.Process(target=_serve, args=(theirs,), name=f"process {rank}")
            # Workers inherit both. This process alone answers signals, which a terminal sends to them all.
            variables = _variables(rank, rank, 0, count, "127.0.0.1", port)
            with theirs, patch.dict(os.environ, variables), handled(dict.fromkeys(STOPS, signal.SIG_IGN)):
                worker.start()
                workers[ours] = worker
        # Plain pickle, since that of multiprocessing moves tensors to shared memory, of which containers have little.
        pickled = pickle.dumps(work)
        for pipe in workers:
            with suppress(ConnectionError):
                pipe.send_bytes(pickled)
        answers: dict[Any, Result] = {}
        while waiting := [pipe for pipe in workers if pipe not in answers]:
            answers |= {pipe: _answer(pipe, workers[pipe]) for pipe in wait(waiting)}
        return answers[next(iter(workers))]
    finally:
        for pipe, worker in workers.items():
            worker.kill()
            worker.join()
            pipe.close()
