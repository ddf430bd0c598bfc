"""Adapters between numerical code and JAX, XLA and LAPACK.

Each file secures speed, bounded memory or correctness where the plain JAX spelling
would lose it. None knows of Chebyshev series, and the other folders use them too.

| File | Job |
|---|---|
| `compiler` | Keep XLA from lowering the precision of a product, or fusing a kernel |
| `blocks` | Loop over many points a block at a time, in bounded memory |
| `sharding` | Run under explicit sharding and inside `shard_map` |
| `primitive` | Register a kernel as a JAX primitive, with rules of its own |
| `lapack` | Dense factorisations and solves that cannot deadlock under `vmap` |
| `pseudorandom` | Fixed pseudorandom numbers that are cheap to compile |

The block sizes that several kernels share are in `blocks`. A new LAPACK routine goes in
the list at the end of `lapack`. After an upgrade of JAX, look first at `primitive`,
`lapack` and `sharding`, which use its least stable interfaces.
"""
