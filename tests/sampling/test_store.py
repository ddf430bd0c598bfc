import contextlib
import functools
import io
import math
import shutil
import signal
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import Counted
from tests.sampling import simulators
from tests.sampling.simulators import ripple

ROOT = Path(__file__).parents[2]
X = np.linspace(-1, 1, 200)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs #1?.sqlite"


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


def test_a_rerun_pays_only_for_new_points(path, dtype):
    f = Counted(lambda x, y: np.array([ripple(x, y), 1j * x]))
    run = lambda rtol: jc.approximate(jc.blackbox(f, cache=path), rtol=rtol)
    p, calls = run(1e-2), len(f.points)
    assert run(1e-2) == p and len(f.points) == calls
    run(1e-5)
    assert calls < len(f.points) == len(set(f.points))


@pytest.mark.parametrize("fault", [ZeroDivisionError, KeyboardInterrupt, None])
def test_only_good_values_are_kept(path, fault):
    def flaky(x, y):
        if len(f.points) == 20 and fault:
            raise fault
        return math.nan if len(f.points) == 20 else ripple(x, y)

    f = Counted(flaky)
    with pytest.raises(fault or ValueError):
        jc.approximate(jc.blackbox(f, cache=path))
    assert sorted(execute(path, "SELECT x, y FROM samples")) == sorted(f.points[:19])


def start(path, log, last_words=""):
    code = f"""
import functools, os, sys, jaxcheb2 as jc
from tests.sampling.simulators import logged

@functools.wraps(logged)
def f(x, y):
    {last_words}
    return logged(sys.argv[2], x, y)

jc.interpolate(jc.blackbox(f, cache=sys.argv[1]), 16)
"""
    return subprocess.Popen(
        [sys.executable, "-Werror", "-c", code, path, log], cwd=ROOT
    )


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
def test_nothing_is_lost_to_kill_9(path, tmp_path):
    log = tmp_path / "log"
    assert start(path, log, "if x > 0.5: os.kill(os.getpid(), 9)").wait(120) == -9
    assert start(path, log).wait(120) == 0
    assert len(log.read_text().splitlines()) == 17**2


@pytest.mark.slow
def test_two_processes_share_a_file(path, tmp_path):
    log = tmp_path / "log"
    assert [job.wait(120) for job in [start(path, log), start(path, log)]] == [0, 0]
    rows = execute(path, "SELECT x, y, value FROM samples")
    assert len(rows) == 17**2
    assert all(np.load(io.BytesIO(value)) == ripple(x, y) for x, y, value in rows)


def test_what_another_box_adds_is_seen(path):
    f = Counted(ripple)
    first, second = jc.blackbox(f, cache=path), jc.blackbox(f, cache=path)
    assert first(0.5, 0.25) == second(0.5, 0.25) and len(f.points) == 1


def edit(change):
    return lambda path: path.write_bytes(change(path.read_bytes()))


def foreign(path):
    path.unlink()
    execute(path, "CREATE TABLE samples (x, y, value, checksum)")


DAMAGE = {
    "text": edit(lambda _: b"x,y,z\n"),
    "another database": foreign,
    "cut short": edit(lambda data: data[: len(data) // 2]),
    "zeros": edit(lambda data: data[:8192] + bytes(4096) + data[12288:]),
    "a value": edit(
        lambda data: data.replace(np.float64(ripple(1, 1)).tobytes(), bytes(8))
    ),
    "a place": lambda path: execute(path, "UPDATE samples SET y = 7 WHERE x = 1"),
    "a table": lambda path: execute(path, "DROP TABLE samples"),
    "a later version": lambda path: execute(path, "PRAGMA user_version = 2"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_foreign_or_damaged_file_is_refused_and_left_alone(path, name):
    jc.blackbox(ripple, cache=path)(X[9::10, None], X[-1:])
    jc.blackbox(ripple, cache=path)(X[:40], 0)
    DAMAGE[name](path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="left as it is"):
        jc.blackbox(ripple, cache=path)
    assert path.read_bytes() == before and [*path.parent.iterdir()] == [path]


def test_a_path_that_cannot_be_used(tmp_path):
    with pytest.raises(OSError, match="folder exists"):
        jc.blackbox(ripple, cache=tmp_path / "missing" / "cache")
    with pytest.raises(ValueError, match="regular file"):
        jc.blackbox(ripple, cache=tmp_path)


scaled = lambda a, x, y: a * x


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (ripple, math.hypot),
        (lambda x, y: x + 1, lambda x, y: x + 2),
        (functools.partial(scaled, 1), functools.partial(scaled, 2)),
    ],
)
def test_another_function_warns(path, first, second):
    jc.blackbox(first, cache=path)(0, 1)
    jc.blackbox(first, cache=path)
    with pytest.warns(UserWarning, match="has values from"):
        jc.blackbox(second, cache=path)


def test_version_1_opens(path):
    shutil.copy(ROOT / "tests" / "data" / "cache1.sqlite", path)
    with pytest.warns(UserWarning, match="the function hypot"):
        g = jc.blackbox(simulators.logged, cache=path)
    assert g([3, 5], [4, 12]).tolist() == [5, 13]
