"""Linear algebra on NumPy arrays, done by torch.

NumPy's BLAS threads spin after each call and starve torch's, so nothing in ``noise`` calls it.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
import torch


def product(*matrices: np.ndarray) -> np.ndarray:
    """``a @ b @ …``, in the precision of the first."""
    tensors = (torch.from_numpy(np.ascontiguousarray(x, matrices[0].dtype)) for x in matrices)
    return reduce(torch.matmul, tensors).numpy()


def orthonormal(vectors: np.ndarray) -> np.ndarray:
    """Orthonormal rows, each spanning with those before it what the rows of ``vectors`` do."""
    return torch.linalg.qr(torch.from_numpy(vectors.T.astype(float))).Q.T.numpy()


def principal_axes(covariance: np.ndarray) -> np.ndarray:
    """The eigenvectors, as columns, from the least variance to the most."""
    return torch.linalg.eigh(torch.from_numpy(covariance)).eigenvectors.numpy()


def least_squares(basis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weights of the columns of ``basis`` whose sum is nearest to ``values``."""
    if basis.shape[1] == 1:
        return (basis[:, 0] * values).sum() / np.square(basis).sum(0)
    tensors = torch.from_numpy(basis), torch.from_numpy(values)
    return torch.linalg.lstsq(*tensors, driver="gelsd").solution.numpy()
