"""`degree="auto"` beside pyGAM and scikit-learn's Gaussian process."""

import time
import warnings

import numpy as np
from numpy import cos, exp, hypot, sin

import jaxcheb2 as jc

from .measure import fresh, race, table

UNIT = (0, 1), (0, 1)
POINTS, NOISE, SEEDS = 800, 0.05, 5


def franke(x, y):
    x, y = 9 * x, 9 * y
    hills = 0.75 * exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
    hills += 0.75 * exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
    hills += 0.5 * exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
    return hills - 0.2 * exp(-((x - 4) ** 2) - (y - 7) ** 2)


SURFACES = {
    "Franke's": franke,
    "sin(14x)(1 + y)/2": lambda x, y: sin(14 * x) * (1 + y) / 2,
    "x + xy/2": lambda x, y: x + x * y / 2,
    "a Gaussian peak": lambda x, y: exp(-60 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)),
    "tanh(9(y − x))/2": lambda x, y: np.tanh(9 * (y - x)) / 2,
    "cos(10r)/2": lambda x, y: cos(10 * hypot(x, y)) / 2,
    "a cone": lambda x, y: hypot(x - 0.5, y - 0.5),
}


def _ours(x, y, z):
    return jc.fit(x, y, z, "auto", UNIT)


def _pygam(x, y, z):
    from pygam import LinearGAM, te  # noqa: PLC0415

    model = LinearGAM(te(0, 1, n_splines=15))
    model.gridsearch(np.c_[x, y], z, progress=False)
    return lambda x, y: model.predict(np.c_[x, y])


def _process(x, y, z):
    from sklearn import gaussian_process as gp  # noqa: PLC0415

    smooth = gp.kernels.ConstantKernel() * gp.kernels.RBF([0.1, 0.1])
    kernel = smooth + gp.kernels.WhiteKernel(0.01)
    model = gp.GaussianProcessRegressor(kernel, normalize_y=True)
    with warnings.catch_warnings(action="ignore"):  # Of a length at its bound.
        model.fit(np.c_[x, y], z)
    return lambda x, y: model.predict(np.c_[x, y])


def _simulated(f):
    """Noisy data, and the truth on a grid."""
    grid = np.indices((41, 41)).reshape(2, -1) / 40

    def draw(rng):
        x, y = rng.uniform(0, 1, (2, POINTS))
        return (x, y, f(x, y) + NOISE * rng.normal(size=POINTS)), (*grid, f(*grid))

    return draw


def _measured(file, name):
    """Some entries of a table that Matplotlib ships, and 5,000 of the others."""
    from matplotlib.cbook import get_sample_data  # noqa: PLC0415

    values = get_sample_data(file)[name]
    x, y = np.meshgrid(*(np.linspace(0, 1, n) for n in values.shape), indexing="ij")
    rows = np.stack([x, y, values]).reshape(3, -1).T
    return lambda rng: np.split(rng.permutation(rows)[: POINTS + 5000].T, [POINTS], 1)


def _row(name, draw):
    errors, seconds = np.empty((2, SEEDS, 3))
    for seed in range(SEEDS):
        data, (x, y, truth) = draw(np.random.default_rng(seed))
        for k, method in enumerate((_ours, _pygam, _process)):
            time.sleep(0.3)  # Let the last one's threads stop spinning.
            start = time.perf_counter()
            surface = method(*data)
            seconds[seed, k] = time.perf_counter() - start
            errors[seed, k] = np.sqrt(np.mean((surface(x, y) - truth) ** 2))
    error, taken = errors.mean(0), np.median(seconds, 0)
    ratios = error[0] / error[1:].min(), 1e3 * taken[0], *(taken[1:] / taken[0])
    return name, *error, *ratios


def beside_peers():
    draws = {name: _simulated(f) for name, f in SURFACES.items()}
    draws["sea floor and land, m"] = _measured("topobathy.npz", "topo")
    draws["Jacksboro fault, m"] = _measured("jacksboro_fault_dem.npz", "elevation")
    _ours(*_simulated(franke)(np.random.default_rng(0))[0])  # Compile.
    errors = "error", "pyGAM's", "the process's", "over the better"
    times = "ms", "times as fast as pyGAM", "as the process"
    table(("800 points", *errors, *times), (_row(*item) for item in draws.items()))


def bands_and_outliers():
    rows = []
    for name, f in SURFACES.items():
        runs = []
        for rng in map(np.random.default_rng, range(SEEDS)):
            (x, y, z), (*grid, truth) = _simulated(f)(rng)
            p, report = jc.fit(x, y, z, "auto", UNIT, full_output=True)
            covered = np.mean(abs(p(*grid) - truth) < 1.96 * report.stderr(*grid))
            corrupted = z + np.outer(
                [2, 3, 4, 10, 1e9], NOISE * (rng.random(POINTS) < 0.05)
            )
            q = jc.fit(x, y, corrupted, "auto", UNIT, robust=True)
            errors = np.mean((np.vstack([p(*grid), q(*grid)]) - truth) ** 2, 1) ** 0.5
            runs.append([100 * covered, *errors])
        covered, clean, *robust = np.mean(runs, 0)
        rows.append((name, covered, *(np.array(robust) / clean)))
    sizes = "error with 5% outliers of +2σ, over clean", "3σ", "4σ", "10σ", "10⁹σ"
    table(("800 points", "% within the 95% bands", *sizes), rows)


def costs():
    rng, fits = np.random.default_rng(0), []
    counts = 10**4, 10**5, 10**6
    for count in counts:
        x, y = rng.uniform(0, 1, (2, count))
        z = franke(x, y) + NOISE * rng.normal(size=count)
        fits.append(lambda data=(x, y, z): _ours(*data))
        error = np.std(fits[-1]()(x, y) - franke(x, y))
        assert error < 30 * NOISE / count**0.5
    rows = []
    for count, seconds in zip(counts, race(*fits), strict=True):
        rows.append((f"{count:,}", seconds, 1e6 * seconds / count))
    table(('points, `"auto"`', "s", "µs a point"), rows)
    setup = """
x, y, z = np.random.default_rng(0).uniform(-1, 1, (3, {count}))
for start in range(0, len(z), 10**4):
    part = slice(start, start + 10**4)
    z[part] = z[part] / 10 + np.cos(3 * x[part] * y[part])
"""
    statement = 'jc.fit(x, y, z, "auto", full_output=True)'
    rows = [
        (f"{n:,}", *fresh(setup.format(count=n), statement)[:2])
        for n in (10**5, 10**6, 10**7)
    ]
    table(("points, first call in a process", "s", "MB beyond the data"), rows)
