"""The SQLite file in which a black box keeps its values. See docs/file-format.md.

Every operation has its own connection and transaction. So nothing is left to close,
threads and processes can share the file, and a killed one loses no finished write.

Only SQLite may open the file. Closing it by any other means would cancel the POSIX
locks of every connection in the process.
"""

import contextlib
import io
import os
import sqlite3
import struct
import time
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._runtime.errors import warn
from .fingerprint import Fingerprint

Point = tuple[float, float]
Values = dict[Point, np.ndarray]

_APPLICATION, _VERSION = int.from_bytes(b"jc2b"), 1
# Seconds to wait for another process's lock: as a rule, and after Ctrl-C.
_PATIENCE, _PATIENCE_IF_INTERRUPTED = 600, 0.3
# Seconds between two tries for a lock, at first and at most.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.001, 0.05
_SCHEMA = (
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {_VERSION}",
    "CREATE TABLE functions (name TEXT, digest TEXT, PRIMARY KEY (name, digest))",
    "CREATE TABLE samples "
    "(x REAL, y REAL, value BLOB, checksum INTEGER, PRIMARY KEY (x, y))",
)
# Older files lack this table, so it is made when a row is first added.
_FINGERPRINTS = (
    "CREATE TABLE IF NOT EXISTS fingerprints (name TEXT, digest TEXT, fingerprint TEXT,"
    " single INTEGER, PRIMARY KEY (name, digest, fingerprint, single))"
)


class _Writer(NamedTuple):
    """A function that has written to the file. An older file has only two fields."""

    name: str
    digest: str  # Of its own source alone.
    fingerprint: str | None = None  # Of all that it refers to.
    single: bool | None = None  # Whether JAX was in single precision.


def _checksum(x: float, y: float, blob: bytes) -> int:
    return zlib.crc32(struct.pack("<dd", x, y) + blob)


def _row(point: Point, value: np.ndarray) -> tuple[Any, ...]:
    np.save(blob := io.BytesIO(), value, allow_pickle=False)
    return *point, blob.getvalue(), _checksum(*point, blob.getvalue())


def _values(rows: Iterable[tuple[Any, ...]]) -> Values:
    found = {}
    for x, y, blob, checksum in rows:
        well_typed = (type(x), type(y), type(blob)) == (float, float, bytes)
        if not well_typed or checksum != _checksum(x, y, blob):
            raise sqlite3.DatabaseError("a value does not match its checksum")
        found[x, y] = np.load(io.BytesIO(blob), allow_pickle=False)
    return found


def _writers(db: sqlite3.Connection) -> list[_Writer]:
    query = "SELECT name, digest FROM functions"
    if db.execute("SELECT * FROM sqlite_master WHERE name = 'fingerprints'").fetchone():
        query = (
            "SELECT name, digest, fingerprint, single FROM functions "
            "LEFT JOIN fingerprints USING (name, digest)"
        )
    return [_Writer(*row) for row in db.execute(query)]


def _look_single(values: Values) -> bool:
    """Whether all the values fit float32, and not just because they are round."""
    entries = np.concatenate([[], *map(np.ravel, values.values())], dtype=complex)
    numbers = entries.view(float)
    with np.errstate(all="ignore"):
        fit = lambda dtype: bool((numbers.astype(dtype) == numbers).all())
        return fit(np.float32) and not fit(np.float16)


def _has_code(error: Exception, code: int) -> bool:
    """The higher bits of SQLite's code only refine it."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF == code


class Store:
    """The cache at `path`, for a function with that (name, digest of its source)."""

    # Set while the user's Ctrl-C is being obeyed, when no write may wait for long.
    is_interrupted = False
    # These have defaults here, as a black box that an older release pickled lacks them.
    _fingerprint: Fingerprint | None = None
    _locked_since: float | None = None

    def __init__(
        self,
        path: str | os.PathLike[str],
        maker: tuple[str, str],
        fingerprint: Fingerprint,
    ) -> None:
        self._path, self._maker = Path(path).expanduser().absolute(), maker
        self._fingerprint = fingerprint

    def open(self) -> tuple[Values, bool]:
        """Make the file, or else check all of it, and warn if f may have changed.

        Returns the values that it has, and whether any was computed with float64 off.
        """
        assert self._fingerprint is not None
        self._require_ours()
        with self._transaction("IMMEDIATE", mode="rwc") as db:
            self._create_or_verify(db)
            values = _values(db.execute("SELECT x, y, value, checksum FROM samples"))
            writers = _writers(db)
            single = any(writer.single for writer in writers)
            if (older := _Writer(*self._maker)) in writers:
                # All that an older release noted of f is as it was. So it is taken to
                # be f, and gets f's fingerprint, by which later changes are seen.
                writers.remove(older)
                single |= "jax" in self._fingerprint.packages and _look_single(values)
                if not self._fingerprint.opaque:
                    with contextlib.suppress(sqlite3.OperationalError):  # If read-only.
                        self._sign(db, single)
        self._warn_of_others(writers, self._fingerprint)
        return values, single

    def read(self, points: Iterable[Point]) -> Values:
        """Those of the points that have a value by now."""
        query = "SELECT x, y, value, checksum FROM samples WHERE x = ? AND y = ?"
        with self._transaction("DEFERRED") as db:
            return _values(row for point in points for row in db.execute(query, point))

    def write(self, values: Values, single: bool) -> None:
        """Keep these for good. `single` says whether JAX's float64 was off."""
        with self._transaction("IMMEDIATE") as db:
            self._sign(db, single)
            rows = (_row(*item) for item in values.items())
            db.executemany("INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?)", rows)

    def delete(self, point: Point) -> None:
        """Forget the value at that point."""
        with self._transaction("IMMEDIATE") as db:
            db.execute("DELETE FROM samples WHERE x = ? AND y = ?", point)

    def _create_or_verify(self, db: sqlite3.Connection) -> None:
        if not db.execute("SELECT * FROM sqlite_master").fetchone():
            for statement in _SCHEMA:
                db.execute(statement)
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) != _VERSION:
            raise self._refusal(
                f"has format version {version}, which needs a newer jaxcheb2"
            )
        if (fault := db.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(fault)

    def _sign(self, db: sqlite3.Connection, single: bool) -> None:
        db.execute("INSERT OR IGNORE INTO functions VALUES (?, ?)", self._maker)
        if self._fingerprint is not None:
            row = _Writer(*self._maker, self._fingerprint.digest, single)
            db.execute(_FINGERPRINTS)
            db.execute("INSERT OR IGNORE INTO fingerprints VALUES (?, ?, ?, ?)", row)

    def _require_ours(self) -> None:
        """Look at the header first, as SQLite may write to a database that it opens."""
        if not self._path.exists():
            return
        if not self._path.is_file():
            raise self._refusal("is not a regular file")
        if self._path.stat().st_size == 0:
            return
        with self._connection("mode=ro&immutable=1") as db:  # No lock, and no journal.
            # In the middle of another's commit the header is ahead of the file's size.
            # This setting has SQLite overlook that.
            db.execute("PRAGMA writable_schema = ON")
            if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
                raise self._refusal("is not a cache of jc.blackbox, or is damaged")

    @contextlib.contextmanager
    def _connection(self, options: str) -> Iterator[sqlite3.Connection]:
        address = f"{self._path.as_uri()}?{options}"
        try:
            db = sqlite3.connect(address, timeout=0, isolation_level=None, uri=True)
            with contextlib.closing(db):  # That rolls back what is not committed.
                yield db
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            if _has_code(error, sqlite3.SQLITE_BUSY):
                raise TimeoutError(
                    f"The cache {self._path} stays locked. End the program that holds "
                    "it, and try again."
                ) from error
            if _has_code(error, sqlite3.SQLITE_NOTADB):
                fault = "is not a cache of jc.blackbox, or is damaged"
                raise self._refusal(fault) from error
            is_outer = isinstance(error, sqlite3.OperationalError)
            if is_outer and not _has_code(error, sqlite3.SQLITE_ERROR):
                raise OSError(
                    f"The cache {self._path} cannot be used: {error}. Check that its "
                    "folder exists, can be written to, and has room."
                ) from error
            raise self._refusal(f"is damaged: {error}") from error

    @contextlib.contextmanager
    def _transaction(self, kind: str, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        with self._connection(f"mode={mode}") as db:
            self._when_unlocked(db, f"BEGIN {kind}")
            self._when_unlocked(db, "PRAGMA schema_version")  # This takes a read lock.
            yield db
            self._when_unlocked(db, "COMMIT")
        self._locked_since = None

    def _when_unlocked(self, db: sqlite3.Connection, statement: str) -> None:
        """Run a statement that needs a lock. SQLite's own waiting ignores Ctrl-C."""
        start, pause = time.monotonic(), _SHORTEST_PAUSE
        while True:
            try:
                db.execute(statement).fetchall()
                return
            except sqlite3.OperationalError as error:
                if not _has_code(error, sqlite3.SQLITE_BUSY) or self._gives_up(start):
                    raise
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _gives_up(self, start: float) -> bool:
        """After Ctrl-C many writes may be due, so they share one short wait."""
        since = self._locked_since = self._locked_since or start
        if self.is_interrupted:
            return time.monotonic() - since > _PATIENCE_IF_INTERRUPTED
        return time.monotonic() - start > _PATIENCE

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"{self._path} {fault}. It was left as it is. Pass another path as cache."
        )

    def _warn_of_others(self, writers: list[_Writer], own: Fingerprint) -> None:
        others = [w for w in writers if own.opaque or w.fingerprint != own.digest]
        if not others:
            return
        name, other = self._maker[0], others[0].name
        if other != name:
            source = f"the function {other}"
        elif own.opaque:
            source = (
                f"{name}, which may have changed since: it uses {own.opaque}, and "
                "that cannot be compared"
            )
        else:
            source = (
                f"{name} when it differed, in its code or in something that it uses, "
                "such as an argument, a global or an attribute"
            )
        warn(
            f"The cache {self._path} has values from {source}. They will be taken for "
            f"those of {name}. If that now gives others, pass another path.",
            UserWarning,
        )
