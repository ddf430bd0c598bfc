"""The SQLite file in which a black box keeps its values. See docs/file-format.md.

Every operation has its own connection and transaction. So nothing is left to close,
threads and processes can share the file, and a killed one loses no finished write.
"""

import contextlib
import io
import os
import sqlite3
import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import warn

Point = tuple[float, float]
Values = dict[Point, np.ndarray]

_APPLICATION, _VERSION = b"jc2b", 1
_PATIENCE = 600  # Seconds to wait for another process's write.
_SCHEMA = (
    f"PRAGMA application_id = {int.from_bytes(_APPLICATION)}",
    f"PRAGMA user_version = {_VERSION}",
    "CREATE TABLE functions (name TEXT, digest TEXT, PRIMARY KEY (name, digest))",
    "CREATE TABLE samples "
    "(x REAL, y REAL, value BLOB, checksum INTEGER, PRIMARY KEY (x, y))",
)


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


class Store:
    """The cache at `path`, for a function with that (name, digest of its source)."""

    def __init__(self, path: str | os.PathLike[str], maker: tuple[str, str]) -> None:
        self._path, self._maker = Path(path).expanduser().absolute(), maker

    def open(self) -> Values:
        """Make the file, or else check all of it. Returns the values that it has."""
        self._require_ours()
        with self._transaction("IMMEDIATE", mode="rwc") as db:
            if not db.execute("SELECT * FROM sqlite_master").fetchone():
                for statement in _SCHEMA:
                    db.execute(statement)
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) != _VERSION:
                raise self._refusal(
                    f"has format version {version}, which needs a newer jaxcheb2"
                )
            if (fault := db.execute("PRAGMA integrity_check").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(fault)
            values = _values(db.execute("SELECT x, y, value, checksum FROM samples"))
            makers = db.execute("SELECT name, digest FROM functions").fetchall()
        if others := [maker for maker in makers if maker != self._maker]:
            self._warn_of(others[0][0])
        return values

    def read(self, points: Iterable[Point]) -> Values:
        """Those of the points that have a value by now."""
        query = "SELECT x, y, value, checksum FROM samples WHERE x = ? AND y = ?"
        with self._transaction("DEFERRED") as db:
            return _values(row for point in points for row in db.execute(query, point))

    def write(self, values: Values) -> None:
        """Keep these for good. At a point that has a value, the old one stays."""
        rows = [_row(*item) for item in values.items()]
        with self._transaction("IMMEDIATE") as db:
            db.execute("INSERT OR IGNORE INTO functions VALUES (?, ?)", self._maker)
            db.executemany("INSERT OR IGNORE INTO samples VALUES (?, ?, ?, ?)", rows)

    def _require_ours(self) -> None:
        """Look before SQLite does, as it may write to a database that it opens."""
        if not self._path.exists():
            return
        if not self._path.is_file():
            raise self._refusal("is not a regular file")
        with self._path.open("rb") as file:
            header = file.read(72)
        if header and (header[:6], header[68:]) != (b"SQLite", _APPLICATION):
            raise self._refusal("is not a cache of jc.blackbox, or is damaged")

    @contextlib.contextmanager
    def _transaction(self, kind: str, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        address = f"{self._path.as_uri()}?mode={mode}"
        try:
            db = sqlite3.connect(address, timeout=_PATIENCE, uri=True)
            with contextlib.closing(db), db:
                db.execute(f"BEGIN {kind}")
                yield db
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR)
            is_outer = isinstance(error, sqlite3.OperationalError)
            if is_outer and code != sqlite3.SQLITE_ERROR:
                raise OSError(
                    f"The cache {self._path} cannot be used: {error}. Check that its "
                    "folder exists, can be written to, and has room."
                ) from error
            raise self._refusal(f"is damaged: {error}") from error

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(
            f"{self._path} {fault}. It was left as it is. Pass another path as cache."
        )

    def _warn_of(self, name: str) -> None:
        same = name == self._maker[0]
        other = f"{name} when its source differed" if same else f"the function {name}"
        warn(
            f"The cache {self._path} has values from {other}. They will be taken for "
            f"those of {self._maker[0]}. If that gives others, pass another path.",
            UserWarning,
        )
