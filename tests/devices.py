"""Run by test_sharding.py, in processes that have four CPU devices between them."""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxcheb2 as jc
from tests.helpers import SQUARE, close, random_series, scatter

COUNT = 4 * 25_013


def check(mesh, name, f, *arrays, eps_multiple=100):
    """f gives the same sharded as whole, and moves nothing as long as one shard."""
    expected = jax.jit(f)(*arrays)
    sharding = NamedSharding(mesh, P("i"))
    sharded = [
        jax.make_array_from_callback(a.shape, sharding, a.__getitem__) for a in arrays
    ]
    compiled = jax.jit(f).lower(*sharded).compile()
    collective = (
        r"= (.*?) (?:all-gather|all-to-all|all-reduce|collective-permute)(?:-start)?\("
    )
    for types in re.findall(collective, compiled.as_text()):
        for shape in re.findall(r"\[([\d,]+)\]", types):
            assert np.prod(eval(f"[{shape}]")) < arrays[0].size // 4, (name, types)
    for actual, whole in zip(
        *map(jax.tree.leaves, (compiled(*sharded), expected)), strict=True
    ):
        for shard in actual.addressable_shards:
            close(
                shard.data,
                np.asarray(whole)[shard.index],
                eps_multiple,
                np.abs(whole).max(),
            )
    print("ok", name)


def check_shard_map(mesh, p, x, y):
    call = lambda p, x, y: p(x, y)
    mapped = jax.shard_map(
        call, mesh=mesh, in_specs=(P(), P("i"), P("i")), out_specs=P("i")
    )
    gradient = lambda f: jax.jit(jax.grad(lambda *args: (f(*args) ** 2).sum()))
    shards = jax.device_put((x, y), NamedSharding(mesh, P("i")))
    with jax.set_mesh(mesh):
        actual = gradient(mapped)(p, *shards)
    close(actual.coeffs, gradient(call)(p, x, y).coeffs, 100)


def check_outside_a_trace(mesh):
    """Results are where the coefficients were, whether on one device or on many."""
    p, last = random_series(0, shape=(4,)), jax.devices()[-1]
    sharding = NamedSharding(mesh.update(axis_types=(AxisType.Auto,)), P("i"))
    for place, devices in (last, {last}), (sharding, set(jax.devices())):
        q = jax.device_put(p, place)
        for use in (
            lambda p: (2 * p).diff(x=1).coeffs,
            jc.Cheb2.norm,
            lambda p: p(1.0, 1.0),
        ):
            assert use(q).devices() == devices
            close(use(q), use(p), 20)


def main(kind, process=None, port=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4 if process is None else 2)
    if process is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(process), coordinator_bind_address=address
        )
    mesh = jax.make_mesh((4,), ("i",), (AxisType[kind],))
    x, y = scatter(count=COUNT)
    z, a = np.sin(x + y), np.linspace(0, 3, 64)
    wave = lambda a: lambda x, y: jnp.cos(a * x * y)

    def with_gradients(make, coeffs):
        c, loss = np.asarray(coeffs), lambda c, x, y: (make(c)(x, y) ** 2).sum()
        return lambda x, y: (make(c)(x, y), jax.grad(loss, (0, 1))(c, x, y))

    evaluate = lambda n: with_gradients(jc.Cheb2, random_series(0, (n, n)).coeffs)
    s = jc.piecewise(lambda x, y: np.hypot(x - 0.3, y), rtol=1e-4)
    check(
        mesh,
        "patches",
        with_gradients(lambda c: jc.Piecewise(c, s.boxes), s.coeffs),
        x,
        y,
    )

    if process is None:
        # Data on a corner of the domain take the fit through its QR.
        corner = lambda x, y, z: jc.fit(x, y, z, 4, ((-1, 7), (-1, 7)))(x, y)
        adaptive = lambda a: jc.approximate(wave(a), pad_to=30).integral()
        check(mesh, "evaluate", evaluate(60), x, y)
        for p in random_series(0, domain=SQUARE), s:
            check_shard_map(mesh, p, x[:8000], y[:8000])
        sharded = jax.device_put((x, y), NamedSharding(mesh, P("i")))
        close(s(*sharded), s(x, y), 10)
        check_outside_a_trace(mesh)
        check(mesh, "fit", corner, x, y, z, eps_multiple=1e4)
        check(mesh, "construct", jax.vmap(adaptive), a)
    else:
        check(mesh, "evaluate", evaluate(4), x, y)
        check(mesh, "fit", lambda *data: jc.fit(*data, 4).coeffs, x, y, z)
        sets = (a[:4000].reshape(8, -1) for a in (x, y, z))
        fits = jax.vmap(lambda *data: jc.fit(*data, 4, SQUARE).coeffs)
        check(mesh, "many fits", fits, *sets)
        check(
            mesh, "construct", jax.vmap(lambda a: jc.interpolate(wave(a), 20).coeffs), a
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
