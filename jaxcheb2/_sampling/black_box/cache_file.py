"""The tables in which a black box keeps its values. docs/file-format.md defines them.

The table `samples` has one row for each point, with a checksum, since SQLite's own
integrity check does not notice a changed value. The other two tables record the
functions that have written to the file, by two hashes:

- The *source hash*, in the column `digest`, covers the function's own source.
- The *fingerprint* covers all that the function refers to. It is the one that is
  compared, except in a file from a release that kept no fingerprints.

A function that differs from f gives a warning and not an error, since only the user
knows whether the difference affects the values.
"""

import contextlib
import io
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.errors import warn
from .fingerprint import Fingerprint
from .sqlite_file import APPLICATION_ID, SqliteFile

SamplePoint = tuple[float, float]
SampleTable = dict[SamplePoint, np.ndarray]

_FORMAT_VERSION = 1
_CREATE_SCHEMA = (
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {_FORMAT_VERSION}",
    "CREATE TABLE functions (name TEXT, digest TEXT, PRIMARY KEY (name, digest))",
    "CREATE TABLE samples "
    "(x REAL, y REAL, value BLOB, checksum INTEGER, PRIMARY KEY (x, y))",
)
# Older files lack this table, so it is made when a row is first added to it.
_CREATE_FINGERPRINTS = (
    "CREATE TABLE IF NOT EXISTS fingerprints (name TEXT, digest TEXT, fingerprint TEXT,"
    " single INTEGER, PRIMARY KEY (name, digest, fingerprint, single))"
)


class _CacheWriter(NamedTuple):
    """A function that has written to the file. The fields are in the table's order.

    Attributes:
        name: Its name.
        source_hash: The hash of its own source.
        fingerprint: The hash of all that it refers to, or None if an older release
            made the record.
        in_float32: Whether JAX was in single precision, or None in an older record.
    """

    name: str
    source_hash: str
    fingerprint: str | None = None
    in_float32: bool | None = None


def _checksum(x: float, y: float, blob: bytes) -> int:
    return zlib.crc32(struct.pack("<dd", x, y) + blob)


def _encode_sample(point: SamplePoint, value: np.ndarray) -> tuple[Any, ...]:
    """A row of the table `samples`."""
    x, y = point
    buffer = io.BytesIO()
    np.save(buffer, value, allow_pickle=False)
    blob = buffer.getvalue()
    return x, y, blob, _checksum(x, y, blob)


def _decode_samples(rows: Iterable[tuple[Any, ...]]) -> SampleTable:
    """The values in rows of the table `samples`, after a check of each row."""
    values = {}
    for x, y, blob, checksum in rows:
        # SQLite lets any column hold any type.
        is_well_typed = (type(x), type(y), type(blob)) == (float, float, bytes)
        if not is_well_typed or checksum != _checksum(x, y, blob):
            raise sqlite3.DatabaseError("a value does not match its checksum")
        values[x, y] = np.load(io.BytesIO(blob), allow_pickle=False)
    return values


def _read_writers(db: sqlite3.Connection) -> list[_CacheWriter]:
    query = "SELECT name, digest FROM functions"
    if db.execute("SELECT * FROM sqlite_master WHERE name = 'fingerprints'").fetchone():
        query = (
            "SELECT name, digest, fingerprint, single FROM functions "
            "LEFT JOIN fingerprints USING (name, digest)"
        )
    return [_CacheWriter(*row) for row in db.execute(query)]


def _seem_computed_in_float32(values: SampleTable) -> bool:
    """Whether float32 holds all the values exactly, and not because they are round.

    Values that even float16 holds exactly, such as small integers, count as round.
    """
    entries = np.concatenate([[], *map(np.ravel, values.values())], dtype=complex)
    numbers = entries.view(float)

    def are_exact_in(dtype: type) -> bool:
        return bool((numbers.astype(dtype) == numbers).all())

    with np.errstate(all="ignore"):
        return are_exact_in(np.float32) and not are_exact_in(np.float16)


class CacheFile(SqliteFile):
    """The cache at a path, as one function f uses it.

    It is pickled with its black box, so the attributes must keep their names.
    """

    # The default is for objects that an older release pickled, which lack it.
    _fingerprint: Fingerprint | None = None

    def __init__(
        self,
        path: str | os.PathLike[str],
        name_and_source_hash: tuple[str, str],
        fingerprint: Fingerprint,
    ) -> None:
        super().__init__(path)
        # The name of f, and the hash of its source.
        self._maker = name_and_source_hash
        self._fingerprint = fingerprint

    def open(self) -> tuple[SampleTable, bool]:
        """Make the file, or else check all of it, and warn if f may have changed.

        Returns:
            The stored values, and whether any was computed with JAX in float32.
        """
        fingerprint = self._fingerprint
        assert fingerprint is not None
        name, source_hash = self._maker
        self.require_cache_or_empty()
        with self.transaction(writes=True, may_create=True) as db:
            self._create_or_verify(db)
            rows = db.execute("SELECT x, y, value, checksum FROM samples")
            values = _decode_samples(rows)
            writers = _read_writers(db)
            in_float32 = any(writer.in_float32 for writer in writers)

            # A record with no fingerprint is taken for f if its name and source hash
            # are f's. It then gets f's fingerprint, so that later changes are seen.
            older_record = _CacheWriter(name=name, source_hash=source_hash)
            if older_record in writers:
                writers.remove(older_record)
                # Such a record lacks the precision too, so that has to be guessed.
                if "jax" in fingerprint.packages:
                    in_float32 |= _seem_computed_in_float32(values)
                if not fingerprint.opaque:
                    # The file may be read-only.
                    with contextlib.suppress(sqlite3.OperationalError):
                        self._record_writer(db, in_float32=in_float32)
        self._warn_of_other_writers(writers, fingerprint)
        return values, in_float32

    def read(self, points: Iterable[SamplePoint]) -> SampleTable:
        """The values at those of the points that have one."""
        query = "SELECT x, y, value, checksum FROM samples WHERE x = ? AND y = ?"
        with self.transaction(writes=False) as db:
            rows = (row for point in points for row in db.execute(query, point))
            return _decode_samples(rows)

    def write(self, values: SampleTable, *, in_float32: bool) -> None:
        """Commit values, with a record of f and of the precision that JAX was in."""
        with self.transaction(writes=True) as db:
            self._record_writer(db, in_float32=in_float32)
            rows = (_encode_sample(point, value) for point, value in values.items())
            db.executemany("INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?)", rows)

    def delete(self, point: SamplePoint) -> None:
        """Remove the value at that point."""
        with self.transaction(writes=True) as db:
            db.execute("DELETE FROM samples WHERE x = ? AND y = ?", point)

    def _create_or_verify(self, db: sqlite3.Connection) -> None:
        """Make the tables if there are none, and check the version and integrity."""
        if not db.execute("SELECT * FROM sqlite_master").fetchone():
            for statement in _CREATE_SCHEMA:
                db.execute(statement)
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version != _FORMAT_VERSION:
            raise self.bad_file_error(
                f"has format version {version}, which needs a newer jaxcheb2"
            )
        integrity = db.execute("PRAGMA integrity_check").fetchone()[0]
        if integrity != "ok":
            raise sqlite3.DatabaseError(integrity)

    def _record_writer(self, db: sqlite3.Connection, *, in_float32: bool) -> None:
        """Add f to the functions that have written to the file."""
        name, source_hash = self._maker
        db.execute("INSERT OR IGNORE INTO functions VALUES (?, ?)", (name, source_hash))
        if self._fingerprint is not None:
            row = _CacheWriter(
                name=name,
                source_hash=source_hash,
                fingerprint=self._fingerprint.digest,
                in_float32=in_float32,
            )
            db.execute(_CREATE_FINGERPRINTS)
            db.execute("INSERT OR IGNORE INTO fingerprints VALUES (?, ?, ?, ?)", row)

    def _warn_of_other_writers(
        self, writers: list[_CacheWriter], fingerprint: Fingerprint
    ) -> None:
        """Warn unless every writer is seen to be f, whose fingerprint is given."""
        # If a part of f cannot be inspected, then equal hashes prove nothing.
        others = [
            writer
            for writer in writers
            if fingerprint.opaque or writer.fingerprint != fingerprint.digest
        ]
        if not others:
            return
        name, _ = self._maker
        if others[0].name != name:
            origin = f"the function {others[0].name}"
        elif fingerprint.opaque:
            origin = (
                f"{name}, which may have changed since: it uses {fingerprint.opaque}, "
                "and that cannot be compared"
            )
        else:
            origin = (
                f"{name} when it differed, in its code or in something that it uses, "
                "such as an argument, a global or an attribute"
            )
        warn(
            f"The cache {self.path} has values from {origin}. They will be taken for "
            f"those of {name}. If that now gives others, pass another path.",
            UserWarning,
        )
