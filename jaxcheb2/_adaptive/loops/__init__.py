"""The refinement loops: sample f, test the samples, and refine the axes that fail.

There are three, because their constraints differ. Each has a function `refine`.

| File | Used | Method |
|---|---|---|
| `eager` | outside a trace | Doubles degrees, in NumPy. f may be any Python code |
| `staged` | inside a trace | Doubles degrees, in `while_loop`s over one fixed buffer |
| `incremental` | for costly samples | Takes three steps to each doubling, in NumPy |

`eager` and `staged` apply the same resolution and convergence tests, so they visit the
same grids, except that only `eager` can stop early at noise. `incremental` has tests
that need fewer samples, and calls on `eager` where the coefficients stop decaying.

To change which grid comes next, see `eager.GridRefiner._step` and
`incremental._candidate_grids`. A change to the first belongs in `staged.refine` too.
The choice between the loops is made in `options.read_options` and `construct.adapt`.
"""
