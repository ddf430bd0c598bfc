"""The series classes `Cheb2` and `Cheb1`, and what `Piecewise` shares with them.

A series is an immutable pytree that holds Chebyshev coefficients and a domain. The
numerical work is done in `_kernels`, on plain arrays. A method here reads its
arguments, checks the size limit, calls a kernel, and wraps the result.

    AbstractSeries        operators, indexing, equality, hashing
    ├── Series            one polynomial: integrals, norms, `trim`, `restrict`
    │   ├── Cheb2         of two variables
    │   └── Cheb1         of one variable
    └── Piecewise         one polynomial on each of many boxes, in `_piecewise`

| File | Job |
|---|---|
| `domain` | The interval or rectangle, its checks, and the `outside` modes |
| `abstract` | `AbstractSeries`, which defines each operator once |
| `operands` | Read coefficients, constants and exponents, and check sizes |
| `indexing` | Read and apply an index into the outputs |
| `identity` | Equality, hashing and the repr |
| `polynomial` | `Series`, and the translation between it and the kernels' arrays |
| `coordinates` | Read the points of a call, and choose their precision |
| `evaluation` | Choose the compiled program that evaluates a `Series` |
| `searches` | Run the searches for extrema and zeros, and raise if they fail |
| `cheb2`, `cheb1` | The public classes |
| `fields` | Functions of several series: `stack`, `curl`, `common_zeros` and so on |

To add an operator to every class, edit `abstract`. Which domains are refused is decided
by `domain.as_domain`, and the type of a call's result by
`coordinates.to_common_precision`.

Our own code reaches into a series by functions, such as `polynomial.kernel_coeffs`, and
not by methods, since every method without an underscore would be public.
"""
