"""Construction of a series on patches, by adaptive subdivision (h-refinement).

Every patch is a Chebyshev interpolant of one low degree on a box. Its error is
estimated by comparing it with f between its nodes. The patches with the largest errors
are split, until all meet the tolerance. Two things complicate that loop. A patch's own
samples can miss a narrow feature, so a patch that passes is validated further. And some
errors, such as noise or a pole, are not reduced by splitting, so a patch that fails is
diagnosed first. It is all written in NumPy, because every shape depends on the data.

Each file or folder imports only those below it in this table.

| File or folder | Job |
|---|---|
| `construct` | `jc.piecewise`: read the options, and return the series and its report |
| `resampling/` | Put another function, or a quotient, on given patches |
| `refine` | The loop: choose the patches to split, and when to stop |
| `assemble` | Turn the final mesh into coefficients and a layout |
| `diagnosis/` | Recognise what splitting cannot cure, and word the error message |
| `degree` | Choose the degree of the patches |
| `validation/` | Look for features that a patch's own samples missed |
| `mesh` | The current patches and their errors; replace patches by their parts |
| `splitting/` | Choose where to cut a patch, at a kink or a jump if there is one |
| `noise/` | Tell noise and rounding error in f from its features |
| `estimation/` | Estimate the error of a new patch, and how it should be split |
| `sampling/` | Where a patch is sampled, and its interpolant |

To begin, read `refine`, `estimation/patches` and `mesh`. The default tolerances are in
`../tolerance`, and the default limit on patches is in `refine`.

These terms are used throughout.

| Term | Meaning |
|---|---|
| window | The part of a box that is sampled: all, unless f jumps or is NaN on an edge |
| margin | The strip between the window and an edge on which f is NaN |
| scale | The largest magnitude of each output of f that is known so far |
| error ratio | A patch's estimated error over its tolerance. It fails above 1 |
| rough | With slowly decaying coefficients, as at a singularity or in noise |
| owner | The patch whose box contains a given point |
| ulp | A unit in the last place: the gap between floats, in JAX's precision |

In shapes, p counts patches, c chosen patches, v validation samples, s the samples of
one patch, and k the outputs of f, flattened to one axis. An array of shape (p, 2, 2) is
indexed by patch, axis (x or y) and side (lower or upper). Boxes always ascend here, and
`assemble` turns them to run the way the domain does.
"""
