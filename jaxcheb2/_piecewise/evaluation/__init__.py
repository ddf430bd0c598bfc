"""Evaluation of a piecewise series: find each point's patch, and sum that series.

The first step is point location, by tables and a k-d tree that are built once for each
layout. The second gathers the patch's coefficients and sums them. It is a JAX
primitive, so that it is differentiated by formulas and not through its code.

| File | Job |
|---|---|
| `dispatch` | From a user's call to one compiled program: padding, types, `outside` |
| `lookup` | Point location: the tables and the tree, how they are read and built |
| `kd_tree` | The choice of the cuts of that tree |
| `kernel` | The sums over a patch's terms, and their transpose |
| `primitives` | Those two as JAX primitives, with rules for `jvp`, `grad` and `vmap` |

The speed of many points depends on `kernel` and on the table sizes in `lookup`. Run the
`patches` benchmark after changing either.
"""
