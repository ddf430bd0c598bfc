"""Functions for other processes to run. They import nothing slow."""

import math
import os
import time


def ripple(x, y):
    return math.cos(2 * x + y)


def logged(path, x, y):
    with open(path, "a") as log:
        log.write(f"{x!r} {y!r}\n")
    return ripple(x, y)


def fails_once(path, x, y):
    if (x, y) == (1, 1) and not os.path.exists(path):
        open(path, "x").close()
        raise RuntimeError("The licence server is down.")
    return ripple(x, y)


def drag(x, y, fluid):
    return [x, y, {"water": 1000, "air": 1.2}[fluid] * x * y]


def staged(folder, x, y):
    """Fails at x = 0, once three other calls are running. Those wait for a file."""
    open(os.path.join(folder, f"started {x}"), "x").close()
    if x == 0:
        wait_for(lambda: len(os.listdir(folder)) >= 4)
        raise RuntimeError("The licence server is down.")
    wait_for(lambda: os.path.exists(os.path.join(folder, "go")))
    time.sleep(0.1)  # Dask needs some milliseconds to pass on a request to stop.
    return ripple(x, y)


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    raise TimeoutError
