"""Where to cut a patch that fails.

The axis was chosen when the patch was made, by `estimation/split_hints`. Here the place
is chosen: on a kink or a jump if one is found, and otherwise near the middle.

| File | Job |
|---|---|
| `singularities` | Edge detection: find a jump on an edge, or a kink or jump inside |
| `cuts` | Choose the cuts, and give the boxes of the parts |

The grading towards a singular edge is in `cuts`.
"""
