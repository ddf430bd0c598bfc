"""The problem as posed, before any degree is chosen.

The user states neither the order of the equation nor whether it is linear. Each of
their functions is traced to a jaxpr and differentiated in u, and a dependence analysis
of the result shows which derivatives of u occur and what their coefficients depend on.
That structure decides how many conditions are needed and which solver applies.

| File | Job |
|---|---|
| `jet` | `Jet`, the u that the user's functions receive, and the terms in it |
| `dependence` | Which inputs of a jaxpr each output depends on |
| `residual` | Trace one function, differentiate it, and classify it |
| `sampling` | Evaluate a traced residual and its Jacobian coefficients on a grid |
| `conditions` | The sides, and a constant-coefficient model of each condition |
| `problem` | `PDEProblem`, and `pose`, which builds and checks it |

To change what counts as linear, see the tables of primitives in `dependence`. To change
which combinations of conditions are accepted, see `problem.pose`.
"""
