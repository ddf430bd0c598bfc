"""How the package's code is traced, compiled and checked. It knows no mathematics.

Every operation runs in one of two ways. Inside a JAX trace (`jit`, `grad`, `vmap`) its
shapes are exact and its values unknown. Outside a trace its values are known, but JAX
would compile a program for each new shape, so arrays are padded to a few standard
shapes and small steps are taken in NumPy.

| File | Job |
|---|---|
| `tracing` | Tell the two cases apart, and branch or loop in either |
| `differentiation` | Stop gradients, and differentiate a solver implicitly |
| `errors` | Errors and warnings that work in both cases |
| `limits` | The size limit of a series |
| `jit` | The decorators that compile our kernels |
| `padding` | The standard degrees, and padding of coefficients to them |
| `point_padding` | The same for sets of points |
| `padded_cache` | Padded copies of series, kept for calls at single points |
| `placement` | Which device a result goes to |
| `jaxpr_cache` | Compile a user's function once for each distinct jaxpr |
| `display` | The text of reports, and progress bars |
| `lazy_imports` | Libraries that are imported on first use |

The standard degrees, and the size beyond which a series is not padded, are in
`padding`. The size limit is in `limits`. What a failed check does inside a trace is
decided in `errors`.
"""
