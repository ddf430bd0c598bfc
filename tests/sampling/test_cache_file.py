import contextlib
import functools
import io
import math
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import Counted, close, run_python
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


def start(path, log, fatal_x=2):
    code = """
import os, sys, jaxcheb2 as jc
from tests.sampling.simulators import logged

def f(x, y):
    if x > float(sys.argv[3]):
        os.kill(os.getpid(), 9)
    return logged(sys.argv[2], x, y)

jc.interpolate(jc.blackbox(f, cache=sys.argv[1]), 16)
"""
    filters = "-Werror", "-Wignore:Error reading persistent compilation cache entry"
    return subprocess.Popen(
        [sys.executable, *filters, "-c", code, path, log, str(fatal_x)], cwd=ROOT
    )


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs kill -9")
def test_nothing_is_lost_to_kill_9(path, tmp_path):
    log = tmp_path / "log"
    assert start(path, log, fatal_x=0.5).wait(120) == -9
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


def test_version_1_opens(path):
    shutil.copy(ROOT / "tests" / "data" / "cache1.sqlite", path)
    with pytest.warns(UserWarning, match="the function hypot"):
        g = jc.blackbox(simulators.logged, cache=path)
    assert g([3, 5], [4, 12]).tolist() == [5, 13]


def test_a_released_cache_is_trusted_and_then_watched(path):
    """The sample has x = 1, 2, 3 and 4 at y = 1. The run at x = 2 lost an output."""
    shutil.copy(ROOT / "tests" / "data" / "cache1-drag.sqlite", path)
    water, air = (functools.partial(simulators.drag, fluid=s) for s in ("water", "air"))
    for known in 3, 4:
        g = jc.blackbox(water, cache=path)
        assert f" {known} values known" in repr(g)
        assert g([1, 2, 3, 4], 1)[2].tolist() == [1000, 2000, 3000, 4000]
    with pytest.warns(UserWarning, match="when it differed"):
        jc.blackbox(air, cache=path)


def test_a_cache_with_fingerprints_opens(path):
    shutil.copy(ROOT / "tests" / "data" / "cache1-fingerprints.sqlite", path)
    assert repr(jc.blackbox(math.hypot, cache=path)).endswith("2 values known)")
    with pytest.warns(UserWarning, match="the function hypot"):
        assert jc.blackbox(ripple, cache=path)([3, 5], [4, 12]).tolist() == [5, 13]


def hypot_that_refers_to_the_package():
    """It has no Python code of its own, so its hash is the same in every Python."""
    f = functools.partial(math.hypot)
    f.series = [jc.Cheb1, jc.Cheb2, jc.Piecewise, jc.Jet, jc.Extremum, jc.Extremum1]
    f.reports = [jc.Report, jc.PiecewiseReport, jc.FitReport, jc.SolveReport]
    f.error = jc.ConvergenceError
    f.black_box = jc.blackbox(math.hypot)
    return f


def test_a_released_cache_opens_without_a_warning(path):
    """Some of the classes have moved since commit a59947c wrote the sample."""
    shutil.copy(ROOT / "tests" / "data" / "cache1-classes.sqlite", path)
    g = jc.blackbox(hypot_that_refers_to_the_package(), cache=path)
    assert repr(g).endswith("2 values known)")


def test_a_released_pickle_of_a_black_box_opens():
    g = pickle.loads((ROOT / "tests" / "data" / "blackbox.pickle").read_bytes())
    assert repr(g) == "blackbox(hypot, 1 values known)"
    assert pickle.loads(pickle.dumps(g))([3, 5], [4, 12]).tolist() == [5, 13]


@pytest.mark.parametrize("wrap", [lambda z: z, lambda z: 1.1 * float(z)])
def test_values_of_jax_in_float32_are_not_passed_off_as_float64(path, wrap):
    f = lambda x, y: wrap(jnp.cos(x * y))
    with jax.enable_x64(False):
        box, plain = jc.blackbox(f, cache=path), jc.blackbox(f)
        box(0.5, 0.5), plain(0.5, 0.5), jc.blackbox(f, cache=path)
    for use in (
        lambda: jc.blackbox(f, cache=path),
        lambda: box(0, 0),
        lambda: plain(0, 0),
    ):
        with pytest.warns(UserWarning, match="before jax_enable_x64"):
            use()


def test_nor_those_in_a_released_cache(path):
    f = lambda x, y: float(jnp.cos(x * y))
    with jax.enable_x64(False):
        jc.blackbox(f, cache=path)(X[:3], 0.5)
    execute(path, "DROP TABLE fingerprints")
    for _ in range(2):
        with pytest.warns(UserWarning, match="before jax_enable_x64"):
            jc.blackbox(f, cache=path)


def test_the_precision_is_no_matter_where_it_cannot_be(path, tmp_path):
    f = Counted(lambda x, y: np.cos(x) * math.exp(y))
    with jax.enable_x64(False):
        jc.blackbox(f, cache=path)(0.5, 0.5)
    close(jc.blackbox(f, cache=path)(0.5, 0.5), np.cos(0.5) * np.exp(0.5), 1)
    g = lambda x, y: jnp.cos(x * y)
    exact = jc.blackbox(g, cache=tmp_path / "other")(0.5, 0.5)
    with jax.enable_x64(False):
        assert jc.blackbox(g, cache=tmp_path / "other")(0.5, 0.5) == exact
    assert len(f.points) == 1


@pytest.mark.parametrize("faulty", [0, 1, 2, 7])
@pytest.mark.parametrize("reopen", [False, True])
def test_a_result_of_another_shape_is_named_and_not_kept(path, faulty, reopen):
    f = Counted(lambda x, y: [x, y] if len(f.points) == faulty + 1 else [x, y, 1])
    g = jc.blackbox(f, cache=path)
    with pytest.raises(ValueError, match=rf"shape \(2,\) at .*\({X[faulty]}, 0.0\)"):
        g(X[:9], 0)
    kept = execute(path, "SELECT x FROM samples ORDER BY x")
    assert kept == [(x,) for x in X[: faulty if faulty > 1 else 0]]
    g = jc.blackbox(f, cache=path) if reopen else g
    assert g(X[:9], 0).tolist() == [X[:9].tolist(), [0] * 9, [1] * 9]


def test_one_nan_can_stand_for_all_the_outputs():
    g = jc.blackbox(lambda x, y: [x, y] if x else math.nan)
    np.testing.assert_array_equal(g([0, 1], 2), [[np.nan, 1], [np.nan, 2]])


IS_LOCKED = """
import sqlite3, sys
try:
    sqlite3.connect(sys.argv[1], timeout=0).execute("BEGIN IMMEDIATE")
except sqlite3.OperationalError as error:
    print(error)
"""


def test_opening_a_cache_leaves_this_processes_locks(path, monkeypatch):
    jc.blackbox(ripple, cache=path)(0, 0)
    monkeypatch.setattr("jaxcheb2._sampling.black_box.sqlite_file._LOCK_TIMEOUT", 0.05)
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("BEGIN IMMEDIATE")
        with pytest.raises(TimeoutError, match="stays locked"):
            jc.blackbox(ripple, cache=path)
        assert "locked" in run_python("-c", IS_LOCKED, path)


def test_threads_open_and_write_one_file(path):
    def work(k):
        results[k] = [jc.blackbox(ripple, cache=path)(x, k) for x in X[:15]]

    results = {}
    threads = [threading.Thread(target=work, args=[k]) for k in range(4)]
    for step in threading.Thread.start, threading.Thread.join:
        list(map(step, threads))
    assert results == {k: [ripple(x, k) for x in X[:15]] for k in range(4)}
    assert execute(path, "SELECT count(*) FROM samples") == [(60,)]


@pytest.mark.slow
def test_ctrl_c_ends_a_wait_for_a_lock(path):
    # A wait that went on would last ten minutes.
    run_python("-m", "tests.sampling.hangs", "interrupts", path, limit=60)
