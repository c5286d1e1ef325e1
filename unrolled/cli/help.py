"""The help texts. This module imports no array library, so that help answers at once."""

import re
from collections.abc import Iterable
from importlib.resources import files

from unrolled.system.fields import FIELDS, OPTIONAL_LIMITS, OTHER_UNITS, names

_WIDTH = 90


def _key(name: str) -> str:
    """`.name=` with its default or its choices, and the keys that give it in other units."""
    field, others = FIELDS[name], ", ".join(f".{key}" for key, meant in OTHER_UNITS.items() if meant == name)
    choices = ("false", "true") if field.kind == "flag" else field.choices + ("MASK",) * (name == "connection")
    value = "|".join(choices) or ("" if field.default is None else f"{field.default:g}")
    return f".{name}={value}" + f" (or {others})" * bool(others)


def _system_keys(fields: Iterable[str]) -> str:
    """The keys of these fields, each on the first line that has room."""
    lines: list[str] = []
    for key in map(_key, fields):
        room = next((at for at, line in enumerate(lines) if len(f"{line}  {key}") <= _WIDTH), None)
        if room is None:
            lines.append(f"  system{key}")
        else:
            lines[room] += f"  {key}"
    return "\n".join(lines)


_SYSTEM = f"""\
System (the command line beats the file, and the file beats the paper's setting):
{_system_keys(names("limit", "mask", "count", "choice", "flag"))}"""
_FILE = """\
Other people's files:
  file.variable=H  .layout=mkb|sionna|sionna_uplink|deepmimo  .convention=hermitian|plain
  file.rrhs=2  '.users=[0,1,2,3]'  .imag=H_im|FILE  .skip_nan=true"""
_SCENARIO = "scenario=paper|cell_free|massive|mmwave|multi_cell"
_SIZES = f"""\
  {_SCENARIO}   system.users=4  .rrhs=2
  system.antennas=10  .subcarriers=  .uplink_noise= (estimated channels)"""

COMMANDS = {
    "solve": f"""\
Design beamformers and quantization for each channel in a file.

  input=FILE     .mat, .npz, .npy, .h5, .pt, .xlsx or .csv; see unrolled inspect
  output=FILE    .npz, .mat or .h5; overwrite=true if it holds more than a design
  plot=FILE      .png, .pdf or .svg: a picture of one design; view.instance=0
  method=network, or reference, fully_digital, reduced_rank, random_rf, zero_forcing,
                 min_estimation_error, or a textbook precoder: mrt, rzf, local_mmse, wmmse
  simulate=true  measure the rates with symbols; iq_bits=9 for block floating point
  effort=instant|fast|best, or your own budget.starts=  .survivors=  .layers=  .steps=
  model=PATH (other weights)  start=FILE (a design)  compile=auto|true|false  device=cpu
  {_SCENARIO}  instances=16   generates the input
{_SYSTEM}
{_FILE}

Example:
  unrolled solve input=H.mat file.layout=mkb system.noise_dbm=-90 output=design.mat""",
    "inspect": f"""\
List what a file holds, with a solve command for each plausible reading.

  input=FILE     .mat, .npz, .npy, .h5, .pt, .xlsx or .csv
  output=FILE    the design file that the commands name; nothing is written
Any key below narrows the readings, and is carried into the commands. So do the sizes
that you know: system.antennas, .users, .user_antennas, .rrhs and .subcarriers.
{_SYSTEM}
{_FILE}

Example:
  unrolled inspect H.mat system.antennas=16 system.users=4""",
    "train": f"""\
Train the network. The same command resumes a stopped run.

  output=DIR     gets network.safetensors and TensorBoard curves
  preset=quick|default|full|shipped   seed=0   device=cpu
  steps=N   layers=N   batch_size=N   learning_rate=X   validate_every=N
  processes=1    on each of nodes=1; under srun, its --ntasks-per-node and --nodes
  input=FILE     fine-tune on these channels; holdout=0.2 of them validate
  model=PATH     the weights to begin with; with input, by default the shipped ones
  {_SCENARIO}   train for that one system
{_SYSTEM}
{_FILE}

Example:
  unrolled train preset=quick output=run""",
    "evaluate": f"""\
Compare the network with the reference and an upper bound: a table, CSV and plots.
They also show what the layers, training, the starts and L-BFGS each add.

  model=PATH     a checkpoint or an export; by default the shipped weights
  input=FILE     by default generated channels
  output=DIR     instances=128   effort=instant|fast|best   seed=0   device=cpu
  method=NAME    a baseline to show as well, or 'method=[mrt,rzf,local_mmse,wmmse]'
  tradeoff=true  draw objective against time;  'phase_bits=[1,2,3]' compares resolutions
{_SYSTEM}
{_SIZES}
{_FILE}

Example:
  unrolled evaluate system.snr_db=20 output=report""",
    "export": f"""\
Write the whole solver as C, ONNX or pt2 for fixed sizes, or as a MATLAB function.

  format=c|onnx|pt2|matlab   output=DIR
  effort=instant|fast|best   for onnx and pt2, by default all; c and matlab hold all
  model=PATH     a checkpoint or an export; by default the shipped weights
  input=FILE     take the sizes from this file, or else from:
{_SIZES}
{_system_keys([*names("mask", "count", "choice", "flag"), *OPTIONAL_LIMITS])}
These fix what it serves. Weights, noise, the values of masks and limits, and sum rate or
energy efficiency stay its inputs. format=matlab takes no sizes: its function serves all.
{_FILE}

Example:
  unrolled export format=c output=solver system.users=4 system.rrhs=2 system.antennas=8""",
    "reproduce": """\
Draw the paper's nine result figures and four on the wider model, as PNG, PDF and CSV.
The same command continues a stopped run.

  preset=quick|full   output=DIR   model=PATH   seed=0   device=cpu
  'figures=[3,7,fairness]'   2 to 10, user_antennas, fairness, subarray, multivariate
  launcher.name=processes|submitit_local|slurm   launcher.workers=2

Example:
  unrolled reproduce preset=quick output=figures""",
    "benchmark": f"""\
Time each effort in C beside WMMSE, zero forcing, the reference, CVXPY and torch.

  preset=full|quick   output=DIR   model=PATH
  input=FILE     by default generated channels
  part=all|solvers|slot   the slot: precode on 273 resource blocks of 64 x 16, in seconds
  effort=instant|fast|best   of torch, onnx, pt2, the scaling and the targets
  'solvers=[cvxpy,reference,mrt,local_mmse,zero_forcing,wmmse,torch,pt2,onnx,c]'
  limit=60       seconds for a batch or an export; slower solvers run only if named
  scaling=true|false   also ten times the batch, M, K, R and S
{_SYSTEM}
{_SIZES}
{_FILE}

Example:
  unrolled benchmark preset=quick output=timing""",
}


def usage(command: str) -> str:
    """What `--help` prints."""
    return f"usage: unrolled {command} [key=value ...]   (--keys describes every key)\n{COMMANDS[command]}"


def keys(command: str) -> str:
    """What `--keys` prints: the command's configuration files, whose comments describe each key, without presets."""
    own, system = (files("unrolled.conf").joinpath(f"{name}.yaml").read_text("utf-8") for name in (command, "system"))
    text = own.removeprefix("defaults: [system, _self_]\n").partition("\npresets:")[0].strip()
    text = re.sub(r"\$\{presets\S*", lambda found: "(by preset)".ljust(len(found[0])), text)
    return f"{text}\n\n{system.strip()}" if own.startswith("defaults") else text


OVERVIEW = "\n".join(
    [
        "usage: unrolled COMMAND [key=value ...]",
        "",
        "Hybrid beamforming and fronthaul quantization for the C-RAN downlink.",
        "",
        *(
            f"  {name:10} {text.splitlines()[0].split('. ')[0].split(':')[0].rstrip('.')}"
            for name, text in COMMANDS.items()
        ),
        "",
        "`unrolled COMMAND --help` gives the main keys, and --keys describes all of them.",
        "--cfg prints their values, and --multirun sweeps them.",
        "",
        "Example:",
        "  unrolled solve input=problem.npz output=design.npz",
    ]
)
