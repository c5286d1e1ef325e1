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

    CUDA gives up on some matrices of low rank that LAPACK solves, so such a batch is solved again on the CPU.
    """
    try:
        return torch.linalg.eigh(matrix)
    except torch.linalg.LinAlgError:
        if matrix.is_cpu:
            raise
    values, vectors = torch.linalg.eigh(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)
