"""Solve the collocation equations at one degree.

Every linear system has the Jacobian J as its matrix, and is solved with the help of a
preconditioner M⁻¹, which maps residuals to Chebyshev coefficients. That is a fast
diagonalisation where the problem allows one, and otherwise a dense LU factorisation.
Where the fast diagonalisation inverts J exactly it is the whole solver. In all other
cases GMRES solves M⁻¹J z = M⁻¹r. A nonlinear problem takes one such solve in each step
of a damped Newton iteration.

| File | Job |
|---|---|
| `fast_diagonalisation` | The inverse of a separable operator near the Jacobian |
| `dense_lu` | The inverse of the assembled Jacobian |
| `selection` | Which of the two to use, and the limits of size |
| `gmres` | Restarted GMRES, for any linear operator |
| `linear` | Preconditioned solves with the Jacobian, and iterative refinement |
| `newton` | The damped Newton iteration |
| `conditioning` | Estimate how much the problem amplifies errors |
| `implicit_derivatives` | Derivatives of a solution that was found by iteration |
| `driver` | `solve_collocation`, which puts these together |

To add a preconditioner, write it as a pytree that is called like `DenseLU`, and add it
to `selection`. The stopping rules are at the top of `gmres`, `linear` and `newton`.
Nothing here raises: failures are returned as flags, which `accuracy/diagnosis` reads.
"""
