"""`python two_processes.py KEY=VALUE ...` trains as two tasks of srun would, and then as a sweep.

Each process notes in files which batches it draws and on which instances it runs the reference. The tasks are
forked, which saves importing torch again.
"""

import multiprocessing
import os
import sys

import lightning  # noqa: F401

from unrolled.cli.main import run
from unrolled.training import data, labels


def note(kind, text):
    with open(f"{os.environ['NOTES']}.{kind}{os.environ['RANK']}", "a") as file:
        print(text, file=file)


def task(rank, arguments):
    os.environ.update(SLURM_PROCID=str(rank), SLURM_LOCALID=str(rank), SLURM_NODEID="0", SLURM_JOB_NAME="unrolled")
    os.environ.update(SLURM_NTASKS="2", SLURM_NTASKS_PER_NODE="2", SLURM_NNODES="1", SLURM_NODELIST="127.0.0.1")
    os.environ.update(NOTES="srun", UNROLLED_CACHE="srun_cache")
    sys.exit(run([*arguments, "output=srun"]))


# Workers import this file, so these hold in them too.
solve, draw = labels.solve_by_name, data.draw
labels.solve_by_name = lambda p, *a: ([note("label", x) for x in p.h[:, 0, 0, 0].tolist()], solve(p, *a))[1]
data.draw = lambda *a: (note("batch", draw(*a)[1].tolist()), draw(*a))[1]

if __name__ == "__main__":
    arguments = ["train", *sys.argv[1:], "processes=2"]
    tasks = [multiprocessing.get_context("fork").Process(target=task, args=(rank, arguments)) for rank in (0, 1)]
    for each in tasks:
        each.start()
    for each in tasks:
        each.join()
    assert [each.exitcode for each in tasks] == [0, 0]
    os.environ.update(NOTES="sweep", UNROLLED_CACHE="sweep_cache")
    del os.environ["MASTER_PORT"]
    sys.exit(run([*arguments, "--multirun", "output=sweep"]))
