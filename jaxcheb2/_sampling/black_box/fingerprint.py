"""A hash of all that a function is made of, to tell whether it has changed.

Two functions count as the same only if everything that can be seen of them is the same.
That is their code as it was loaded, and every object that they can reach: bound and
default arguments, closures, globals, attributes and classes, and so on through the
functions that they call. This graph of objects is traversed depth first, and hashed as
a Merkle tree: an object's digest is the SHA-256 of the digests of its parts. The parts
of an instance are those that `pickle` would store. An object that shows no parts, such
as a handle to compiled code, is reported as *opaque*.

The traversal leaves out what differs between two runs of one program and is no
parameter of f:

- the insides of installed packages, which are identified by name and version;
- the layout and the code of this package, as `own_objects` explains;
- locks, caches of results and NumPy's global generator, as listed below;
- what f changes in itself, such as a count of its calls.

Users' caches store fingerprints. Any change in the parts of an object, in their order,
or even in how they are grouped into lists and tuples, changes the fingerprints, and
makes those caches warn of a change that the user never made.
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

from .own_objects import hashed_path, is_own_function, is_own_module, own_module

# Types whose values are hashed by their text.
_ATOMIC_TYPES = types.NoneType, bool, int, float, complex, str

# The modules that define locks, queues, open files and the caches of abstract classes.
# Such objects cannot be pickled, but hold no parameter of f, so they are not opaque.
_MODULES_WITHOUT_PARAMETERS = {
    "_thread",
    "_queue",
    "_io",
    "_abc",
    "multiprocessing.synchronize",
    "multiprocessing.queues",
}

# Classes that wrap a function and change none of its values. Only the function is
# hashed, and not the compiled code or the results that the wrapper has collected.
_TRANSPARENT_WRAPPERS = {
    "PjitFunction",
    "_JitWrapper",
    "_lru_cache_wrapper",
    "BlackBox",
    "classmethod",
    "staticmethod",
}

# NumPy's global generator. Each of SciPy's distributions refers to it, and its state
# differs in every process, so the state is left out.
_GLOBAL_GENERATOR = getattr(np.random.rand, "__self__", None)

# Built-in functions through which code can read variables that it does not name.
_DYNAMIC_LOOKUPS = {"eval", "exec", "globals"}

# The packages outside the standard library that are known not to compute with JAX.
_PACKAGES_WITHOUT_JAX = {"numpy", "scipy"}

# For a function that has changed itself, as by `calls += 1`, this maps its digest after
# the calls to its digest before them.
_DIGEST_BEFORE_CALLS: dict[str, str] = {}


class Fingerprint(NamedTuple):
    """What can be seen of a function. It is pickled with a black box.

    Attributes:
        digest: The hash, in hexadecimal. It is empty if the traversal failed.
        opaque: A description, for a message, of some part that cannot be inspected.
            It is None if there is no such part.
        packages: The packages that the function refers to, or imports as it runs.
    """

    digest: str
    opaque: str | None
    packages: frozenset[str]

    @property
    def may_use_jax(self) -> bool:
        """Whether the function's values could depend on JAX's precision."""
        return bool(self.packages - sys.stdlib_module_names - _PACKAGES_WITHOUT_JAX)


def _is_installed(module: Any) -> bool:
    """Whether a module belongs to Python or to a package, and not to the user.

    This package counts as installed wherever it is, as after `pip install -e`.
    """
    name = getattr(module, "__name__", "")
    file = getattr(module, "__file__", None)
    if name in sys.builtin_module_names or is_own_module(name):
        return True
    if file is None or name == "__main__":
        return False
    in_a_package = not {"site-packages", "dist-packages"}.isdisjoint(Path(file).parts)
    return in_a_package or file.startswith(sysconfig.get_path("stdlib"))


def _module_of(item: Any) -> types.ModuleType | None:
    return sys.modules.get(getattr(item, "__module__", None) or "")


def _type_name(item: Any) -> str:
    cls = type(item)
    if is_own_module(getattr(cls, "__module__", None)):
        _, name = hashed_path(cls)
        return name
    return cls.__name__


def _operands(code: types.CodeType, *opcodes: str) -> list[str]:
    """The distinct operands of those instructions, in the code and in nested code."""
    instructions = dis.get_instructions(code)
    found = [step.argval for step in instructions if step.opname in opcodes]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            found += _operands(constant, *opcodes)
    return list(dict.fromkeys(found))


def _members(class_or_module: Any) -> dict[str, Any]:
    """Its attributes, without Python's own records such as `__file__` and `__doc__`."""
    return {
        name: value
        for name, value in list(vars(class_or_module).items())
        if not name.startswith("__") or callable(value)
    }


def _cell_contents(cell: types.CellType) -> list[Any]:
    """The value of a closure's variable in a list, which is empty if it is unset."""
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _parts_of_code(code: types.CodeType) -> list[Any]:
    """They leave out the file and the line numbers, so that code can be moved."""
    names = code.co_names, code.co_varnames, code.co_freevars
    argument_counts = code.co_argcount, code.co_kwonlyargcount
    bytecode = code.co_code
    return [bytecode, code.co_exceptiontable, code.co_consts, names, argument_counts]


def _parts_of_class(cls: type) -> list[Any]:
    """An installed class is identified by its name, and a user's by its contents."""
    if is_own_module(getattr(cls, "__module__", None)):
        return list(hashed_path(cls))
    if _is_installed(module := _module_of(cls)):
        return [module, cls.__qualname__]
    return [cls.__name__, cls.__bases__, _members(cls)]


def _is_own_equinox_method(item: Any) -> bool:
    """Whether it is one of our methods, bound to a series or another equinox module.

    Equinox binds by a class of its own, whose state has a copy of the method's module
    and docstring. Those must stay out of the hash.
    """
    is_bound = type(item).__name__ == "BoundMethod"
    return is_bound and is_own_function(getattr(item, "__func__", None))


def _reduce_as_pickle_does(item: Any) -> Any:
    """A tuple that describes the object, or its global name, or None on failure."""
    try:
        reduce = copyreg.dispatch_table.get(type(item))
        # Protocol 5 passes the entries of an array as a buffer, with no copy.
        return reduce(item) if reduce else item.__reduce_ex__(5)
    except Exception:
        return None


class _ObjectHasher:
    """One traversal of the objects that can be reached from a function.

    Attributes:
        opaque: As in `Fingerprint`, for the objects visited so far.
        packages: As in `Fingerprint`, for the objects visited so far.
    """

    def __init__(self) -> None:
        self.opaque: str | None = None
        self.packages: set[str] = set()
        # The name of the global variable that is being traversed, for `opaque`.
        self._current_global = ""
        # The digests by id. Each object is held too, so that its id is not reused.
        self._visited: dict[int, tuple[bytes, Any]] = {}

    def digest(self, item: Any) -> bytes:
        """Bytes that are the same for equal objects, in any process."""
        if type(item) in _ATOMIC_TYPES:
            # Python limits the length of an integer in decimal, but not in hexadecimal.
            text = hex(item) if type(item) is int else ascii(item)
            return text.encode() + b"\0"
        if isinstance(item, pickle.PickleBuffer):
            return hashlib.sha256(item.raw()).digest()
        if type(item) in (bytes, bytearray):
            return hashlib.sha256(item).digest()
        if id(item) not in self._visited:
            # An object's parts may refer back to it, before its digest is known. Such a
            # reference is hashed as the object's number in the order of traversal.
            self._visited[id(item)] = b"cycle %d\0" % len(self._visited), item
            parts = map(self.digest, [_type_name(item), *self._parts(item)])
            self._visited[id(item)] = hashlib.sha256(b"".join(parts)).digest(), item
        return self._visited[id(item)][0]

    def _parts(self, item: Any) -> list[Any]:
        """The objects whose digests make up that of `item`."""
        if type(item) in (list, tuple):
            return list(item)
        if type(item) in (dict, types.MappingProxyType):
            return [part for pair in list(item.items()) for part in pair]
        if type(item) in (set, frozenset):
            # The order of a set's members changes from process to process.
            return sorted(map(self.digest, list(item)))
        if isinstance(item, types.CodeType):
            return _parts_of_code(item)
        if isinstance(item, types.FunctionType):
            return self._parts_of_function(item)
        if isinstance(item, types.MethodType) or _is_own_equinox_method(item):
            return [item.__func__, item.__self__]
        if isinstance(item, property):
            return [item.fget, item.fset]
        if isinstance(item, types.ModuleType):
            return self._parts_of_module(item)
        if isinstance(item, type):
            return _parts_of_class(item)
        return self._parts_of_instance(item)

    def _parts_of_module(self, module: types.ModuleType) -> list[Any]:
        if not _is_installed(module):
            return [_members(module)]
        package = module.__name__.partition(".")[0]
        self.packages.add(package)
        if package in sys.stdlib_module_names or is_own_module(package):
            return [module.__name__]
        # Users reinstall their own packages with no new version, so the source counts.
        file = Path(module.__file__ or "")
        source = file.read_bytes() if file.suffix == ".py" and file.is_file() else None
        version = getattr(sys.modules.get(package), "__version__", None)
        return [module.__name__, str(version), source]

    def _parts_of_function(self, f: types.FunctionType) -> list[Any]:
        if is_own_function(f):
            return [own_module(), f.__name__]
        code = f.__code__
        module = sys.modules.get(f.__globals__.get("__name__", ""))
        closure = [_cell_contents(cell) for cell in f.__closure__ or ()]
        bound_values = f.__defaults__, f.__kwdefaults__, closure
        if _is_installed(module):
            if getattr(module, f.__qualname__, None) is f:
                return [module, code]
            # A function that a decorator or a factory made may hold the user's objects.
            return [module, code, bound_values]

        imported = _operands(code, "IMPORT_NAME")
        self.packages.update(name.partition(".")[0] for name in imported)
        names = _operands(code, "LOAD_GLOBAL", "LOAD_NAME")
        used = {name: f.__globals__[name] for name in names if name in f.__globals__}
        # A name that is not among f's globals is the built-in function.
        for name in _DYNAMIC_LOOKUPS.intersection(names).difference(used):
            self.opaque = f"{name}()"
        global_digests = list(map(self._digest_of_global, used, used.values()))
        return [code, bound_values, global_digests, vars(f)]

    def _digest_of_global(self, name: str, value: Any) -> bytes:
        enclosing_global = self._current_global
        self._current_global = name
        digest = self.digest(name) + self.digest(value)
        self._current_global = enclosing_global
        return digest

    def _parts_of_instance(self, item: Any) -> list[Any]:
        cls = type(item)
        if cls.__name__ in _TRANSPARENT_WRAPPERS and hasattr(item, "__wrapped__"):
            return [cls, item.__wrapped__]
        if item is _GLOBAL_GENERATOR:
            return [cls]

        # An object that a package exports, such as jax.nn.relu, goes by its name.
        module = _module_of(item)
        name = getattr(item, "__name__", "")
        if _is_installed(module) and getattr(module, str(name), None) is item:
            return [module, name]

        reduced = _reduce_as_pickle_does(item)
        if isinstance(reduced, tuple):
            # The tuple has a constructor, its arguments and a state, and then iterators
            # over the items of a list and of a dictionary. It may stop after any two.
            items = [list(iterator or ()) for iterator in reduced[3:5]]
            return [cls, *reduced[:3], *items]
        if isinstance(reduced, str) and _is_installed(module or _module_of(cls)):
            # It is pickled as its name, as math.cos is.
            return [module, reduced]

        # The object shows no parts. A thread-local one comes from the same module as
        # locks do, but it can hold parameters.
        if cls.__module__ not in _MODULES_WITHOUT_PARAMETERS or cls is threading.local:
            place = f" (in `{self._current_global}`)" if self._current_global else ""
            self.opaque = f"a {cls.__name__}{place}"
        # An open file is identified by its path.
        path = getattr(item, "name", None)
        return [cls, path if isinstance(path, str) else None]


def fingerprint(f: Callable[..., Any]) -> Fingerprint:
    """f's fingerprint, without the changes made under `ignoring_self_modification`."""
    hasher = _ObjectHasher()
    try:
        digest = hasher.digest(f).hex()
        opaque = hasher.opaque
    except Exception:
        # The objects may be nested too deeply, or raise when they are read.
        digest = ""
        opaque = f"a {type(f).__name__}"
    return Fingerprint(
        digest=_DIGEST_BEFORE_CALLS.get(digest, digest),
        opaque=opaque,
        packages=frozenset(hasher.packages),
    )


@contextlib.contextmanager
def ignoring_self_modification(
    f: Callable[..., Any], *, if_unchanged: Callable[[], Any]
) -> Iterator[None]:
    """A context for calls of f, after which f has the fingerprint that it had before.

    f may count its calls or fill a work array, and that does not make it another
    function. If it has changed nothing, `if_unchanged` is called.
    """
    before = fingerprint(f).digest
    try:
        yield
    finally:
        after = fingerprint(f).digest
        if after == before:
            if_unchanged()
        elif after:
            _DIGEST_BEFORE_CALLS[after] = before
