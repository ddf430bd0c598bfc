"""Searches for features that a patch's own samples missed.

A patch that matches f on its own grid can still be wrong between the samples. Each file
here looks in one kind of place where that happens, and reports to the mesh, which
raises the patch's error estimate. A feature that shows at none of these points is
missed.

| File | Looks for | When |
|---|---|---|
| `uniform_scan` | a narrow feature anywhere | before the first patches |
| `margins` | anything in the strip left beside NaN | once a patch passes |
| `tips` | the tip of a cone or a cusp | once a patch passes |
| `neighbours` | a feature that spills over from a smaller patch | once all pass |
| `edges` | a thin layer along the domain's edge | once all pass |

A patch also inherits the two worst samples of its parent, in `Mesh.split`. The density
of the two scans is in `uniform_scan` and `edges`. `refine` orders the checks.
"""
