"""A digest of all that a function is made of, to tell whether it has changed.

Two functions count as the same only if everything that can be seen of them is the same.
That is their code as it was loaded, and every object that they can reach: bound and
default arguments, closures, globals, attributes and classes, and so on through the
functions that they call. An object's parts are those that `pickle` would store, and its
digest is the hash of their digests, as in a Merkle tree. An object that shows no parts,
such as a handle to compiled code, is reported as opaque.

The walk leaves out what differs between two runs of one program and is no parameter of
f: the insides of installed packages, which are known by name and version; locks, caches
and NumPy's global generator, as listed below; and what f changes in itself.
"""

import contextlib
import copyreg
import dis
import hashlib
import pickle
import sys
import sysconfig
import threading
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# The modules of locks, queues and open files. Their types stand for such objects.
_CHANNELS = {"_thread", "_queue", "_io", "_abc"}
_CHANNELS |= {"multiprocessing.synchronize", "multiprocessing.queues"}
# Wrappers that change no value. What they wrap stands for them.
_TRANSPARENT = {"PjitFunction", "_JitWrapper", "_lru_cache_wrapper", "BlackBox"}
_TRANSPARENT |= {"classmethod", "staticmethod"}
# NumPy's global generator, which every distribution of SciPy's holds.
_GLOBAL_GENERATOR = getattr(np.random.rand, "__self__", None)

# By these, code can read variables that it does not name.
_INDIRECT = {"eval", "exec", "globals"}
_NUMBERS_AND_TEXT = types.NoneType, bool, int, float, complex, str
# The packages outside the standard library that are known not to compute with JAX.
_WITHOUT_JAX = {"numpy", "scipy"}

# From a digest after f's own runs, as with `calls = 65`, to the one before them.
_BEFORE_ITS_RUNS: dict[str, str] = {}


class Fingerprint(NamedTuple):
    """What can be seen of a function."""

    digest: str
    opaque: str | None  # Something in it that cannot be seen into, for a message.
    packages: frozenset[str]  # Those that it refers to, or imports as it runs.

    @property
    def may_use_jax(self) -> bool:
        """Whether its values could depend on JAX's precision."""
        return bool(self.packages - sys.stdlib_module_names - _WITHOUT_JAX)


def _is_installed(module: Any) -> bool:
    """Whether it belongs to Python or to an installed package, and not to the user."""
    name, file = getattr(module, "__name__", ""), getattr(module, "__file__", None)
    if name in sys.builtin_module_names or name.partition(".")[0] == "jaxcheb2":
        return True
    if file is None or name == "__main__":
        return False
    in_a_package = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return in_a_package or file.startswith(sysconfig.get_path("stdlib"))


def _module_of(item: Any) -> types.ModuleType | None:
    return sys.modules.get(getattr(item, "__module__", None) or "")


def _names(code: types.CodeType, *operations: str) -> list[str]:
    """The operands of those operations, in the code and in the functions inside it."""
    steps = dis.get_instructions(code)
    found = [step.argval for step in steps if step.opname in operations]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            found += _names(constant, *operations)
    return list(dict.fromkeys(found))


def _members(owner: Any) -> dict[str, Any]:
    """Those of a class or a module, less the notes that Python keeps in it."""
    is_note = lambda name, value: name.startswith("__") and not callable(value)
    return {k: v for k, v in list(vars(owner).items()) if not is_note(k, v)}


def _contents(cell: types.CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:  # The variable has not been assigned yet.
        return []


class _Walk:
    """One visit to each object that can be reached from a function."""

    def __init__(self) -> None:
        self.opaque: str | None = None
        self._variable = ""  # The global that is being looked into.
        self.packages: set[str] = set()
        # By id. Each object is held too, so that its id is not used again.
        self._visited: dict[int, tuple[bytes, Any]] = {}

    def digest(self, item: Any) -> bytes:
        """Bytes that are the same for equal objects, in any process."""
        if type(item) in _NUMBERS_AND_TEXT:
            text = hex(item) if type(item) is int else ascii(item)  # Of any length.
            return text.encode() + b"\0"
        if isinstance(item, pickle.PickleBuffer):  # The entries of an array.
            return hashlib.sha256(item.raw()).digest()
        if type(item) in (bytes, bytearray):
            return hashlib.sha256(item).digest()
        if id(item) not in self._visited:
            # Until its digest is known, a reference back to it gets a serial number.
            self._visited[id(item)] = b"cycle %d\0" % len(self._visited), item
            parts = map(self.digest, [type(item).__name__, *self._parts(item)])
            self._visited[id(item)] = hashlib.sha256(b"".join(parts)).digest(), item
        return self._visited[id(item)][0]

    def _parts(self, item: Any) -> list[Any]:
        if type(item) in (list, tuple):
            return list(item)
        if type(item) in (dict, types.MappingProxyType):
            return [part for pair in list(item.items()) for part in pair]
        if type(item) in (set, frozenset):  # Their order changes between processes.
            return sorted(map(self.digest, list(item)))
        if isinstance(item, types.CodeType):  # Without its file and its line numbers.
            counts = item.co_argcount, item.co_kwonlyargcount
            names = item.co_names, item.co_varnames, item.co_freevars
            return [item.co_code, item.co_exceptiontable, item.co_consts, names, counts]
        if isinstance(item, types.FunctionType):
            return self._of_function(item)
        if isinstance(item, types.MethodType):
            return [item.__func__, item.__self__]
        if isinstance(item, property):
            return [item.fget, item.fset]
        if isinstance(item, types.ModuleType):
            return self._of_package(item) if _is_installed(item) else [_members(item)]
        if isinstance(item, type):
            if _is_installed(module := _module_of(item)):
                return [module, item.__qualname__]
            return [item.__name__, item.__bases__, _members(item)]
        return self._of_instance(item)

    def _of_package(self, module: types.ModuleType) -> list[Any]:
        package = module.__name__.partition(".")[0]
        self.packages.add(package)
        if package in sys.stdlib_module_names or package == "jaxcheb2":
            return [module.__name__]
        # Users install their own code again without a new version, so read it too.
        file = Path(module.__file__ or "")
        source = file.read_bytes() if file.suffix == ".py" and file.is_file() else None
        version = getattr(sys.modules.get(package), "__version__", None)
        return [module.__name__, str(version), source]

    def _of_function(self, f: types.FunctionType) -> list[Any]:
        code, module = f.__code__, sys.modules.get(f.__globals__.get("__name__", ""))
        bound = f.__defaults__, f.__kwdefaults__, [*map(_contents, f.__closure__ or ())]
        if _is_installed(module):
            # One that a decorator or a factory has made may hold the user's own.
            is_named = getattr(module, f.__qualname__, None) is f
            return [module, code] if is_named else [module, code, bound]
        imported = _names(code, "IMPORT_NAME")
        self.packages.update(name.partition(".")[0] for name in imported)
        names = _names(code, "LOAD_GLOBAL", "LOAD_NAME")
        used = {name: f.__globals__[name] for name in names if name in f.__globals__}
        for name in _INDIRECT.intersection(names).difference(used):
            self.opaque = f"{name}()"
        return [code, bound, [*map(self._of_global, used, used.values())], vars(f)]

    def _of_global(self, name: str, value: Any) -> bytes:
        outer, self._variable = self._variable, name
        digest = self.digest(name) + self.digest(value)
        self._variable = outer
        return digest

    def _of_instance(self, item: Any) -> list[Any]:
        kind = type(item)
        if kind.__name__ in _TRANSPARENT and hasattr(item, "__wrapped__"):
            return [kind, item.__wrapped__]
        if item is _GLOBAL_GENERATOR:
            return [kind]
        module, name = _module_of(item), getattr(item, "__name__", "")
        if _is_installed(module) and getattr(module, str(name), None) is item:
            return [module, name]  # Such as jax.nn.relu.
        try:
            reduce = copyreg.dispatch_table.get(kind)
            recipe: Any = reduce(item) if reduce else item.__reduce_ex__(5)
        except Exception:
            recipe = None
        if isinstance(recipe, tuple):
            constructor_and_state, entries = recipe[:3], recipe[3:5]
            return [kind, *constructor_and_state, *(list(e or ()) for e in entries)]
        if isinstance(recipe, str) and _is_installed(module or _module_of(kind)):
            return [module, recipe]  # Such as math.cos, which is pickled as its name.
        if kind.__module__ not in _CHANNELS or kind is threading.local:
            place = f" (in `{self._variable}`)" if self._variable else ""
            self.opaque = f"a {kind.__name__}{place}"
        path = getattr(item, "name", None)  # That of a file.
        return [kind, path if isinstance(path, str) else None]


def fingerprint(f: Callable[..., Any]) -> Fingerprint:
    """That of f. What f has itself changed within `own_changes` is left out of it."""
    walk = _Walk()
    try:
        digest = walk.digest(f).hex()
    except Exception:  # The objects may be nested too deeply, or refuse to be read.
        digest, walk.opaque = "", f"a {type(f).__name__}"
    digest = _BEFORE_ITS_RUNS.get(digest, digest)
    return Fingerprint(digest, walk.opaque, frozenset(walk.packages))


@contextlib.contextmanager
def own_changes(f: Callable[..., Any], unchanged: Callable[[], Any]) -> Iterator[None]:
    """A context for runs of f, which may count its calls or fill a work array.

    Such changes do not make it another function. If there is none, call `unchanged`.
    """
    before = fingerprint(f).digest
    try:
        yield
    finally:
        after = fingerprint(f).digest
        if after == before:
            unchanged()
        elif after:
            _BEFORE_ITS_RUNS[after] = before
