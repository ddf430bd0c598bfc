"""Safe access to the cache's SQLite file: transactions, locks and errors.

Every operation has its own connection and transaction. So nothing is left to close,
threads and processes can share the file, and a process that is killed loses no finished
write. A locked file is polled with exponential backoff, because SQLite's own waiting
cannot be interrupted by Ctrl-C.

Only SQLite may open the file. On POSIX systems, closing it by any other means would
cancel the locks of every connection in the process.
"""

import contextlib
import os
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

# The number in the file's header that marks it as a cache of this package.
APPLICATION_ID = int.from_bytes(b"jc2b")

# Seconds to wait for another process's lock. It is long, since giving up interrupts a
# costly computation. The manual gives this figure; no test depends on its exact value.
_LOCK_TIMEOUT = 600

# The seconds to wait for a lock after Ctrl-C, when the user wants the program to stop
# at once. The values that cannot be written by then stay in memory.
# Test: test_ctrl_c_ends_a_wait_for_a_lock.
_LOCK_TIMEOUT_AFTER_INTERRUPT = 0.3

# The pause between tries for a lock doubles from the first of these to the second, in
# seconds. They affect only speed.
_MIN_PAUSE = 0.001
_MAX_PAUSE = 0.05

_NOT_A_CACHE = "is not a cache of jc.blackbox, or is damaged"


def _has_result_code(error: Exception, code: int) -> bool:
    """Whether SQLite's primary result code, which is the lowest byte, is that one."""
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF == code


class SqliteFile:
    """The file at a path, without regard to its tables. `CacheFile` adds those."""

    # These defaults are on the class, as objects that an older release pickled lack the
    # attributes.

    # Set by the black box from Ctrl-C until its next call, to shorten waits for locks.
    is_interrupted = False
    # When a lock was first found taken, since the last transaction that succeeded.
    _locked_since: float | None = None

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser().absolute()

    @property
    def path(self) -> Path:
        """The absolute path, which a change of the working folder does not affect."""
        return self._path

    def bad_file_error(self, fault: str) -> ValueError:
        """The error for a file that cannot serve as a cache, for that reason."""
        return ValueError(
            f"{self._path} {fault}. It was left as it is. Pass another path as cache."
        )

    def require_cache_or_empty(self) -> None:
        """Refuse a file that belongs to something else, without touching it.

        This must come before any transaction, since SQLite may write to a database that
        it opens in the usual way.
        """
        if not self._path.exists():
            return
        if not self._path.is_file():
            raise self.bad_file_error("is not a regular file")
        if self._path.stat().st_size == 0:
            return
        # With `immutable`, SQLite takes no lock and reads no journal.
        with self._connection("mode=ro&immutable=1") as db:
            # In the middle of another process's commit, the header gives a size that
            # the file has not reached yet. This setting makes SQLite overlook that.
            db.execute("PRAGMA writable_schema = ON")
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise self.bad_file_error(_NOT_A_CACHE)

    @contextlib.contextmanager
    def transaction(
        self, *, writes: bool, may_create: bool = False
    ) -> Iterator[sqlite3.Connection]:
        """A connection that holds its locks. It commits unless the block raises."""
        with self._connection("mode=rwc" if may_create else "mode=rw") as db:
            begin = "BEGIN IMMEDIATE" if writes else "BEGIN DEFERRED"
            self._execute_when_unlocked(db, begin)
            # This takes the read lock, so that no query in the block has to wait.
            self._execute_when_unlocked(db, "PRAGMA schema_version")
            yield db
            self._execute_when_unlocked(db, "COMMIT")
        self._locked_since = None

    @contextlib.contextmanager
    def _connection(self, options: str) -> Iterator[sqlite3.Connection]:
        """A connection with those URI options, whose errors are translated."""
        uri = f"{self._path.as_uri()}?{options}"
        try:
            db = sqlite3.connect(uri, timeout=0, isolation_level=None, uri=True)
            # Closing rolls back whatever has not been committed.
            with contextlib.closing(db):
                yield db
        except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
            raise self._translated(error) from error

    def _translated(self, error: Exception) -> Exception:
        """In place of an error of SQLite's, one that gives the cause and a remedy."""
        if _has_result_code(error, sqlite3.SQLITE_BUSY):
            return TimeoutError(
                f"The cache {self._path} stays locked. End the program that holds "
                "it, and try again."
            )
        if _has_result_code(error, sqlite3.SQLITE_NOTADB):
            return self.bad_file_error(_NOT_A_CACHE)
        # An operational error comes from the file system, unless it has the generic
        # code. That is what a missing table gives, for one.
        is_operational = isinstance(error, sqlite3.OperationalError)
        if is_operational and not _has_result_code(error, sqlite3.SQLITE_ERROR):
            return OSError(
                f"The cache {self._path} cannot be used: {error}. Check that its "
                "folder exists, can be written to, and has room."
            )
        return self.bad_file_error(f"is damaged: {error}")

    def _execute_when_unlocked(self, db: sqlite3.Connection, statement: str) -> None:
        """Run a statement that needs a lock, and retry while the file is locked."""
        start = time.monotonic()
        pause = _MIN_PAUSE
        while True:
            try:
                db.execute(statement).fetchall()
                return
            except sqlite3.OperationalError as error:
                is_locked = _has_result_code(error, sqlite3.SQLITE_BUSY)
                if not is_locked or self._has_timed_out(start):
                    raise
            time.sleep(pause)
            pause = min(2 * pause, _MAX_PAUSE)

    def _has_timed_out(self, start: float) -> bool:
        """Whether to give up a wait for a lock that began at the time `start`.

        After Ctrl-C, every call that was running has a value to write. Those writes
        share one short timeout, so that their waits do not add up.
        """
        locked_since = self._locked_since or start
        self._locked_since = locked_since
        if self.is_interrupted:
            return time.monotonic() - locked_since > _LOCK_TIMEOUT_AFTER_INTERRUPT
        return time.monotonic() - start > _LOCK_TIMEOUT
