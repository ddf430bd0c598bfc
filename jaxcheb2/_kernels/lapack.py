"""Aliases for importers in other folders."""

from .backend.lapack import (
    cho_solve,
    cholesky,
    eigvalsh,
    inv,
    lu_factor,
    lu_solve,
    pinv,
    qr,
    solve_triangular,
    svd,
    svdvals,
)

__all__ = [
    "cho_solve",
    "cholesky",
    "eigvalsh",
    "inv",
    "lu_factor",
    "lu_solve",
    "pinv",
    "qr",
    "solve_triangular",
    "svd",
    "svdvals",
]
