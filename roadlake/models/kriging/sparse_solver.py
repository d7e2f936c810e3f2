"""Symmetric systems: solving, the log determinant and the diagonal of the inverse. A sparse one stays sparse."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse import csc_array, sparray, tril
from scipy.sparse.linalg import splu

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled


def factorise(matrix: sparray | Floats) -> "SparseLDL | DenseLU":
    """Factorise a positive definite matrix."""
    return DenseLU(matrix) if isinstance(matrix, np.ndarray) else SparseLDL(matrix)


class DenseLU:
    """`SparseLDL` for a small dense matrix."""

    def __init__(self, matrix: Floats) -> None:
        self._lu = lu_factor(matrix, check_finite=False)

    def solve(self, right_hand_side: Floats) -> Floats:
        return lu_solve(self._lu, right_hand_side, check_finite=False)

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._lu[0].diagonal())).sum())

    def inverse_diagonal(self) -> Floats:
        return self.solve(np.eye(len(self._lu[0]))).diagonal()


class SparseLDL:
    """The factorisation A = LDLᵀ of a sparse positive definite matrix.

    SciPy has no sparse Cholesky factorisation, but SuperLU gives this one if it keeps its pivots on the diagonal.
    """

    def __init__(self, matrix: sparray) -> None:
        self._lu = splu(
            csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )

    def solve(self, right_hand_side: Floats) -> Floats:
        """A⁻¹b."""
        return self._lu.solve(right_hand_side)

    def log_determinant(self) -> float:
        """log |A|."""
        return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    def inverse_diagonal(self) -> Floats:
        """The diagonal of A⁻¹."""
        lower = tril(self._lu.L, -1, format="csc")
        lower.sort_indices()
        diagonal = _takahashi(lower.indptr, lower.indices, lower.data, self._lu.U.diagonal())
        return diagonal[self._lu.perm_c]


@compiled
def _takahashi(column_starts: Ints, rows: Ints, lower: Floats, pivots: Floats) -> Floats:
    """The diagonal of Z = A⁻¹, by Takahashi's recursion Z = D⁻¹L⁻¹ + (I − Lᵀ)Z.

    It runs from the last column back, and needs Z only where L has entries. The first three arguments are the entries
    of L below its diagonal, in CSC form with sorted rows. `pivots` is the diagonal of D.
    """
    z_diagonal = np.zeros(len(pivots))
    z_lower = np.zeros(len(lower))  # stored like `lower`
    for column in range(len(pivots) - 1, -1, -1):
        end = column_starts[column + 1]
        for a in range(column_starts[column], end):
            row = rows[a]
            z_lower[a] -= lower[a] * z_diagonal[row]
            ba = column_starts[row]  # advances to the place of Z[rows[b], rows[a]]
            for b in range(a + 1, end):
                while ba < column_starts[row + 1] and rows[ba] < rows[b]:
                    ba += 1
                if ba < column_starts[row + 1] and rows[ba] == rows[b]:
                    z_lower[a] -= lower[b] * z_lower[ba]
                    z_lower[b] -= lower[a] * z_lower[ba]
        z_diagonal[column] = 1 / pivots[column]
        for a in range(column_starts[column], end):
            z_diagonal[column] -= lower[a] * z_lower[a]
    return z_diagonal
