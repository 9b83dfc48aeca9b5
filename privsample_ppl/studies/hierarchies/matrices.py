"""Small helpers for symmetric matrices."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray


def of_eigenvalues(function: Callable[[NDArray], NDArray], matrix: NDArray) -> NDArray:
    """A function of a symmetric matrix: the same eigenvectors, with new eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def inverse_root(matrix: NDArray) -> NDArray:
    """W with W·matrix·Wᵀ = I. It is accurate even if the coordinates have very different units."""
    sizes = np.sqrt(np.diagonal(matrix))
    correlation = matrix / np.outer(sizes, sizes)
    return of_eigenvalues(lambda values: np.maximum(values, 1e-12) ** -0.5, correlation) / sizes


def flattened(matrices: NDArray) -> NDArray:
    """The upper triangles of symmetric matrices, weighted so that lengths are Frobenius norms."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1.0, math.sqrt(2))


def unflattened(vector: NDArray) -> NDArray:
    """The inverse of `flattened`, for one matrix."""
    size = math.isqrt(2 * len(vector))
    rows, columns = np.triu_indices(size)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = vector / np.where(
        rows == columns, 1.0, math.sqrt(2)
    )
    return matrix


def traceless(matrix: NDArray) -> NDArray:
    """The matrix less its mean eigenvalue."""
    return matrix - np.trace(matrix) / len(matrix) * np.eye(len(matrix))


def log_distortion(whitening: NDArray, other: NDArray) -> float:
    """The log of the largest factor by which two whitenings differ, in any direction."""
    factors = np.linalg.svd(whitening @ np.linalg.inv(other), compute_uv=False)
    return float(np.abs(np.log(factors)).max())
