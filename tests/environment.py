"""Settings that make the tests quick. Importing this sets them, before JAX starts.

Most of a run is compilation of small programs that run once. The settings are
environment variables, so that workers, subprocesses and notebooks have them too. One
that is already set is left alone: `XLA_FLAGS= pytest` uses the compiler's defaults.
"""

import atexit
import importlib.metadata
import os
import shutil
import tempfile


def _xla_flags():
    flags = ["backend_optimization_level=0", "cpu_parallel_codegen_split_count=1"]
    # The older code generator takes half the time. Later releases have dropped it, and
    # XLA aborts on a flag that it does not know.
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags.append("cpu_use_fusion_emitters=false")
    return " ".join(f"--xla_{flag}" for flag in flags)


def _temporary_folder():
    folder = tempfile.mkdtemp(prefix="jaxcheb2-compiled-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


_SETTINGS = {
    "XLA_FLAGS": _xla_flags(),
    # Each core has a worker already, and OpenBLAS's threads spin while they wait.
    "OPENBLAS_NUM_THREADS": "1",
    # Recording the Python stack of every operation takes a fifth of the lowering.
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    # The compiler frees and allocates many small blocks. This has glibc keep them.
    "GLIBC_TUNABLES": "glibc.malloc.tcache_count=4096:glibc.malloc.top_pad=67108864",
}

for _name, _value in _SETTINGS.items():
    os.environ.setdefault(_name, _value)
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # One cache for the whole run.
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _temporary_folder()
