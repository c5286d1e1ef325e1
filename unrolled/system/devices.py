"""Where a GPU must be treated differently from the CPU."""

import torch
from torch import Tensor

_SHARE_OF_FREE_MEMORY = 0.2


def slice_bytes(device: torch.device, on_cpu: int) -> int:
    """Return the working memory for one slice of a batch on `device`, which is at least the bytes `on_cpu`.

    A GPU takes about as long to start an operation as to run it on thousands of instances, so its slices are as large
    as its free memory safely allows.
    """
    if device.type != "cuda":
        return on_cpu
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return max(on_cpu, int(_SHARE_OF_FREE_MEMORY * (torch.cuda.mem_get_info(device)[0] + unused)))


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ascending eigenvalues `[..., N]` and the eigenvectors `[..., N, N]` of Hermitian matrices.

    The CPU computes them for any device. CUDA asks for a megabyte of workspace for each matrix, however small, and
    gives up on some of low rank.
    """
    values, vectors = torch.linalg.eigh(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)


def hermitian_pinv(matrix: Tensor, cutoff: float) -> Tensor:
    """Return the pseudo-inverse without the eigenvalues below `cutoff` times the largest, on the CPU as in `eigh`."""
    return torch.linalg.pinv(matrix.cpu(), rtol=cutoff, hermitian=True).to(matrix.device)
