"""Black boxes: functions so costly that no value of them may be wasted.

The method is memoisation. A black box calls f once at each point, with Python floats,
and never traces it. It keeps each finite value in memory and, if it has a cache, in an
SQLite file. The calls may run in parallel on an executor. After an error or Ctrl-C, the
values that have arrived, and those of the calls still running, are all kept.

A cache outlives the program, so f may have been edited by the time it is opened again.
The file therefore records a fingerprint of every function that has written to it, and
opening it warns if one of those differs from f's.

| File | Job |
|---|---|
| `wrapper` | `blackbox`, and the class that it returns: which values are kept |
| `executors` | Parallel calls, and how a batch of them is ended early |
| `forked` | An error in place of a deadlock, if f uses JAX in a forked worker |
| `cache_file` | The cache's tables, and the warning that f has changed |
| `sqlite_file` | Transactions, waiting for locks, and the errors for a bad file |
| `source_hash` | f's name and the hash of its source, which identify it in a cache |
| `fingerprint` | The hash of all that f refers to |
| `own_objects` | How this package's own classes and functions enter a fingerprint |

To support another kind of executor, subclass `_ExecutorBatch` in `executors`. What
counts as a change of f is decided in `fingerprint`; read its warning about stored
fingerprints first. How many samples are asked of a black box is not decided here, but
by the construction that uses it.
"""

from .wrapper import NEVER_TRACED, BlackBox, Composed, blackbox, is_costly

__all__ = ["NEVER_TRACED", "BlackBox", "Composed", "blackbox", "is_costly"]
