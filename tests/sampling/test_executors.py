"""Black boxes on processes and clusters. test_blackbox.py has those on threads."""

import functools
import multiprocessing
import os
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import Counted, close, run_python
from tests.sampling import simulators
from tests.sampling.simulators import ripple, wait_for

X, Y = np.linspace(-1, 1, 50), np.cos(np.arange(50))
needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


def recovers(executor, tmp_path):
    f = functools.partial(simulators.fails_once, str(tmp_path / "failed"))
    g = jc.blackbox(f, executor=executor, cache=tmp_path / "cache")
    with pytest.raises(RuntimeError, match="licence"):
        jc.approximate(g, rtol=1e-6)
    assert abs(jc.approximate(g, rtol=1e-6)(X, Y) - np.cos(2 * X + Y)).max() < 1e-6


@pytest.mark.slow
def test_processes(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        recovers(pool, tmp_path)


@pytest.mark.slow
@needs_fork
@pytest.mark.parametrize("name", ["forks", "deaths"])
def test_a_process_pool_does_not_hang(name):
    run_python("-m", "tests.sampling.hangs", name, limit=90)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """An executor with four slots, in two processes."""
    from dask.distributed import Client, LocalCluster  # noqa: PLC0415

    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": tmp_path_factory.mktemp("dask"),
        "threads_per_worker": 2,
    }
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client.get_executor()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
class TestDask:
    def test_it_recovers(self, cluster, tmp_path):
        recovers(cluster, tmp_path)

    def test_a_failure_keeps_what_runs_and_stops_the_rest(self, cluster, tmp_path):
        f = functools.partial(simulators.staged, str(tmp_path))
        g, x = jc.blackbox(f, executor=cluster), np.arange(60.0)
        started = lambda: len(list(tmp_path.glob("started*")))

        def let_them_finish():
            wait_for(lambda: started() >= 4)
            time.sleep(2)  # By now the first call has failed.
            (tmp_path / "go").touch()

        threading.Thread(target=let_them_finish).start()
        with pytest.raises(RuntimeError, match="licence"):
            g(x, 0)
        assert f" {started() - 1} values" in repr(g)  # So the client could close now.
        cluster.submit(int, pure=False).result()  # It is queued behind the batch.
        assert 4 <= started() <= 12
        # A second start at any point would find its file, and fail.
        close(g(x[1:], 0), np.cos(2 * x[1:]), 2)


class Silent(Executor):
    """Its futures never say that they are running, and can always be cancelled."""

    def submit(self, fn, /, *args):
        def run():
            try:
                future.set_result(fn(*args))
            except ValueError as error:
                future.set_exception(error)

        future = Future()
        threading.Thread(target=run).start()
        return future


def test_an_executor_that_cannot_tell_what_runs_loses_nothing():
    all_started, go_on = threading.Barrier(4, timeout=60), threading.Event()

    def flaky(x, y):
        all_started.wait()
        if x == 0:
            raise ValueError("The mesh is bad.")
        go_on.wait(60)
        return ripple(x, y)

    g = jc.blackbox(f := Counted(flaky), executor=Silent())
    with pytest.raises(ValueError, match="mesh"):
        g([0, 1, 2, 3], 0)
    go_on.set()
    close(g([1, 2, 3], 0), np.cos([2, 4, 6]), 2)
    assert len(f.points) == 4
