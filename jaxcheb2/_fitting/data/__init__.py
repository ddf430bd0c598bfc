"""The data of a fit, and every fact about them that does not depend on a solver.

User input is read once into `FitSamples`, and checked once, for every kind of fit. The
two solvers then go over the same samples in different ways:

- `least_squares` must run under `jit`. It needs fixed shapes, JAX's precision and no
  memory for each point, so it uses the reductions of `FitSamples`.
- `auto` runs in NumPy on one output, where it can sort, drop rows and work in float64.
  It uses the blocks of `NormalisedData`.

Where that takes two algorithms for one job, they are side by side in one file, whose
opening says why they differ.

| File | Job |
|---|---|
| `samples` | The arrays of a fit, and reductions over them in JAX |
| `reading` | User input to samples: shapes, masks, weights and precision |
| `diagnostics` | Refuse invalid data, and find the domain |
| `blocks` | Passes over the samples in NumPy |
| `levels` | Axes with few distinct coordinates, as in a table |
| `summary` | Counts, typical weights and scales (JAX and NumPy) |
| `duplicates` | Count a repeated row once (JAX and NumPy) |
| `degeneracy` | Points on one line (JAX and NumPy), or on one curve |
| `normalised` | One output, de-duplicated and scaled for `auto` |
| `moments` | Chebyshev moments, and the Gram matrix from them (JAX and NumPy) |

To accept a new form of input, change `reading`. To refuse more, change `diagnostics`.
"""
