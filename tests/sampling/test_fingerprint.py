"""A cache warns of any change in f, and of nothing else."""

import functools
import importlib
import math
import re
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcheb2 as jc
from tests.helpers import close, run_python
from tests.sampling.simulators import ripple

PRELUDE = """
import abc, collections, dataclasses, enum, functools, logging, math, threading
import equinox as eqx, jax, jax.numpy as jnp, numpy as np, scipy.interpolate
import jaxcheb2 as jc
from functools import partial
def g(x, y, a): return x * len(str(a))
"""
# Each defines f as if at a prompt. It is run with 1 for K, and then with 2.
DEFINITIONS = {
    "a constant": "f = lambda x, y: x + K",
    "a bound number": "f = partial(g, a=K)",
    "a bound string": "f = partial(g, a='fluid K')",
    "a bound array": "f = partial(g, a=np.arange(5000) == 2000 + K)",
    "a bound set": "f = partial(g, a={'water', 'air', 'oil K'})",
    "a bound JAX array": "f = partial(g, a=jnp.array(K))",
    "a bound series": "f = partial(g, a=jc.Cheb2([[K]]))",
    "a named partial": "f = functools.update_wrapper(partial(g, a=K), g)",
    "a jitted partial": "f = jax.jit(partial(g, a=K))",
    "a derivative": "f = jax.grad(lambda x, y: K * x)",
    "a default": "def f(x, y, a=K): return a",
    "a keyword's default": "def f(x, y, *, a={'b': [K]}): return x",
    "a closure": "f = (lambda a: lambda x, y: a)(K)",
    "a global": "a = K\nf = lambda x, y: sum(a for _ in range(2))",
    "a helper": "@functools.cache\ndef h(x): return K\nf = lambda x, y: h(x)",
    "a recursion": "def f(x, y): return f(0, y) if x else K",
    "a decorator": "f = functools.wraps(g)(lambda x, y: K * g(x, y, 0))",
    "a vectorised function": "f = np.vectorize(lambda x, y: K)",
    "a library's function": "h = [math.sin, math.cos][K - 1]\nf = lambda x, y: h(x)",
    "a ufunc": "f = [np.add, np.hypot][K - 1]",
    "a spline": """
s = scipy.interpolate.CubicSpline([0, 1], [0, K])
f = lambda x, y: s(x)""",
    "a distribution": "from scipy.stats import norm\nf = lambda x, y: norm.cdf(K * x)",
    "a frozen one": "from scipy.stats import norm\nf = lambda x, y, d=norm(K): x",
    "a wrapper's option": """
h = eqx.filter_vmap(lambda a: a[0], in_axes=K - 1)
f = lambda x, y: h(jnp.eye(2))[1]""",
    "a rule for a derivative": """
h = jax.custom_jvp(lambda x: x)
h.defjvp(lambda at, change: (at[0], K * change[0]))
f = lambda x, y: jax.grad(h)(x)""",
    "a network": """
net = eqx.nn.MLP(2, 'scalar', 2, 1, key=jax.random.key(K))
f = lambda x, y: net(jnp.array([x, y]))""",
    "a black box": "b = jc.blackbox(partial(g, a=K))\nf = lambda x, y: b(x, y)",
    "a class": "class F:\n def __call__(self, x, y): return K\nf = F()",
    "a base class": """
class B(abc.ABC):
    @property
    def a(self): return K
class F(B):
    def run(self, x, y): return self.a
f = F().run""",
    "an attribute": """
@dataclasses.dataclass(slots=True)
class F:
    a: float
    def __call__(self, x, y): return self.a
f = F(K)""",
    "an equinox module": """
class F(eqx.Module):
    a: jax.Array
    def __call__(self, x, y): return self.a
f = eqx.filter_jit(F(jnp.array(K.0)))""",
    "an enum in a named tuple": """
Fluid, Setup = enum.Enum('Fluid', 'water air'), collections.namedtuple('Setup', 'fluid')
f = partial(g, a=Setup(Fluid(K)))""",
    "one that counts and logs": """
lock, log = threading.Lock(), logging.getLogger('f')
calls, rng = 0, np.random.default_rng(0)
def f(x, y):
    global calls
    with lock: calls += 1
    log.debug('run')
    return K + rng.random()""",
}


def define(source, k):
    names = {"__name__": "__main__"}
    exec(PRELUDE + re.sub(r"\bK\b", str(k), source), names)
    return names["f"]


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_change_warns_and_the_same_definition_does_not(tmp_path, name):
    box = functools.partial(jc.blackbox, cache=tmp_path / "cache")
    f = define(DEFINITIONS[name], 1)
    value = box(f)(0.5, 0.25)
    assert box(f)(0.5, 0.25) == box(define(DEFINITIONS[name], 1))(0.5, 0.25) == value
    with pytest.warns(UserWarning, match="has values from"):
        box(define(DEFINITIONS[name], 2))


@pytest.mark.slow
def test_another_process_knows_them_all(tmp_path):
    code = """
import sys, warnings, jaxcheb2 as jc
from tests.sampling.test_fingerprint import DEFINITIONS, define
warnings.filterwarnings("error", "The cache")
for name, source in DEFINITIONS.items():
    box = jc.blackbox(define(source, 1), cache=f"{sys.argv[1]}/{name}")
    print(repr(box))
    box(0.5, 0.25)
"""
    for seed, known in ("1", 0), ("2", 1):  # The seed decides the order of sets.
        output = run_python("-c", code, tmp_path, env={"PYTHONHASHSEED": seed})
        assert output.count(f" {known} values known") == len(DEFINITIONS)


scaled = lambda a, x, y: a * x
WORDS = st.sampled_from(["", "a", "ab", "a\0", "é", "1", "None"])
SETTINGS = st.recursive(
    st.none() | st.integers() | st.floats(allow_nan=False) | WORDS | st.binary(),
    lambda inner: st.lists(inner) | st.tuples(inner) | st.dictionaries(WORDS, inner),
    max_leaves=6,
)


@given(SETTINGS, SETTINGS)
def test_any_setting(tmp_path_factory, first, second):
    path = tmp_path_factory.mktemp("cache") / "cache"
    box = lambda a: jc.blackbox(functools.partial(lambda _, x, y: x, a), cache=path)
    assert box(first)(1, 2) == box(eval(repr(first), {"inf": math.inf}))(1, 2)
    if first != second:
        with pytest.warns(UserWarning, match="has values from"):
            box(second)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (ripple, math.hypot),
        (lambda x, y: x + 1, lambda x, y: x + 2),
        (functools.partial(scaled, 1), functools.partial(scaled, 2)),
    ],
)
def test_another_function_warns(tmp_path, first, second):
    path = tmp_path / "cache"
    jc.blackbox(first, cache=path)(0, 1)
    jc.blackbox(first, cache=path)
    with pytest.warns(UserWarning, match="has values from"):
        jc.blackbox(second, cache=path)


def test_the_code_that_runs_counts_and_not_the_file(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setitem(sys.modules, "edited", None)  # So that it is removed again.
    del sys.modules["edited"]
    (source := tmp_path / "edited.py").write_text("def f(x, y):\n    return 1\n")
    module, path = importlib.import_module("edited"), tmp_path / "cache"
    source.write_text("def f(x, y):\n    return 22\n")
    uses = {
        "itself": lambda: module.f,
        "by its module": lambda: lambda x, y: module.f(x, y),
    }
    for name, use in uses.items():
        assert jc.blackbox(use(), cache=f"{path} {name}")(0, 0) == 1
    importlib.reload(module)
    for name, use in uses.items():
        with pytest.warns(UserWarning, match="when it differed"):
            jc.blackbox(use(), cache=f"{path} {name}")


def test_a_change_between_its_own_is_not_taken_for_one(tmp_path):
    def f(x, y):
        work[:2] = x, y
        return work[2]

    work, path = np.ones(3), tmp_path / "cache"
    g = jc.blackbox(f, cache=path)
    g(1, 2), jc.blackbox(f, cache=path)
    work[2] = 5
    g(3, 4)
    with pytest.warns(UserWarning, match="when it differed"):
        jc.blackbox(f, cache=path)


def test_what_cannot_be_compared_warns(tmp_path):
    handle = (1 for _ in range(9))
    f, path = lambda x, y: next(handle), tmp_path / "cache"
    jc.blackbox(f, cache=path)(0, 0)
    with pytest.warns(UserWarning, match="uses a generator"):
        jc.blackbox(f, cache=path)


@pytest.mark.parametrize(
    ("source", "named"),
    [
        ("f = lambda x, y: eval('x + y')", r"eval\(\)"),
        ("f = lambda x, y: len(globals())", r"globals\(\)"),
        ("v = threading.local()\nf = lambda x, y: len(vars(v))", "in `v`"),
        (
            "from multiprocessing import Value\nv = Value('d', 1)\n"
            "f = lambda x, y: v.value",
            "in `v`",
        ),
    ],
)
def test_the_warning_names_what_hides_a_parameter(tmp_path, source, named):
    jc.blackbox(define(source, 1), cache=tmp_path / "cache")(0, 0)
    with pytest.warns(UserWarning, match=named):
        jc.blackbox(define(source, 1), cache=tmp_path / "cache")


def test_a_jitted_partial(tmp_path):
    g = jc.blackbox(jax.jit(functools.partial(scaled, 3)), cache=tmp_path / "cache")
    close(jc.approximate(g)(0.5, 0.5), 1.5, 8)
    assert repr(g).startswith("blackbox(<lambda>(0=3), ")
