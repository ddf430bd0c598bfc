"""Functions for other processes to run. They import nothing slow."""

import math
import os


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
