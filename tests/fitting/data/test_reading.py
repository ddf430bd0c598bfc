"""Forms of input: masks, labels, dates and units."""

import datetime

import astropy.units as u
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.utils.masked import Masked

import jaxcheb2 as jc
from tests.fitting.helpers import HOLE, WITH_SENTINEL, G, X, Y, Z, assert_is_the_plane
from tests.helpers import close

TABLE = xr.DataArray(Z.T, {"y": G, "x": G})
PINT = pint.UnitRegistry()
PIVOT = pd.DataFrame({"a": X.ravel(), "b": Y.ravel(), "z": Z.ravel()}).pivot(
    index="b", columns="a", values="z"
)
RENAMED = TABLE.rename(x="lon", y="lat")
BARE = pd.DataFrame(Z.T, G, G)
LABELLED = {
    "dimensions": (RENAMED.lon, RENAMED.lat, RENAMED),
    "already in order": (TABLE.x, TABLE.y, TABLE.T),
    "the names x and y": (G, G, TABLE),
    "coordinates": (G, G, RENAMED.assign_coords(lat=G + 5)),
    "a descending axis": (TABLE.x, TABLE.y, TABLE[::-1]),
    "pivot": (PIVOT.columns, PIVOT.index, PIVOT),
    "shuffled pivot": (
        PIVOT.columns,
        PIVOT.index,
        PIVOT.sample(frac=1, random_state=0),
    ),
    "a frame's own axes": (BARE.columns, BARE.index, BARE),
    "no labels": (G, G, pd.DataFrame(Z)),
}


def test_integer_meshes_with_square_weights():
    x, y = np.meshgrid(range(5), range(5))
    close(jc.fit(x, y, x + y, 0, weights=np.ones((5, 5), int)).coeffs, [[4]], 4)


def test_data_as_users_have_them():
    xs, ys = np.arange(5), np.arange(4)
    f = lambda x, y: x**3 - 2 * x * y**2
    x, y = (a.ravel() for a in np.meshgrid(xs, ys, indexing="ij"))
    expected = jc.fit(x * 1.0, y * 1.0, f(x, y) * 1.0, 2)
    frame = pd.DataFrame({"x": x, "y": y, "z": f(x, y)}, index=np.arange(20)[::-1])
    with_junk = lambda a, value=99: np.append(a, value)
    with_masked_junk = lambda a: np.ma.masked_array(with_junk(a), np.arange(21) == 20)
    meshes = [
        np.meshgrid(xs, ys, indexing=i, sparse=s)
        for i in ("ij", "xy")
        for s in (False, True)
    ]
    forms = [
        (x.tolist(), y.tolist(), f(x, y).tolist()),
        (frame.x, frame.y, frame.z),
        (frame.x.astype("Int64"), frame.y.astype("Float64"), frame.z.astype(object)),
        (with_junk(x), with_junk(y), with_masked_junk(f(x, y))),
        (with_masked_junk(x), with_junk(y), with_junk(f(x, y))),
        (jnp.array(x), jnp.array(y), jnp.array(f(x, y))),
        *[(a, b, f(a, b)) for a, b in meshes],
    ]
    fits = [jc.fit(*form, 2) for form in forms]
    fits.append(
        jc.fit(
            with_junk(x, np.nan),
            with_junk(y),
            with_junk(f(x, y), np.nan),
            2,
            weights=with_junk(np.ones(20), 0),
        )
    )
    for p in fits:
        assert p.domain == expected.domain
        close(p.coeffs, expected.coeffs, 20)


@pytest.mark.slow
@pytest.mark.parametrize("masked", [np.ma.masked_array, Masked])
def test_masks_inside_lists(dtype, masked):
    m = masked(WITH_SENTINEL, mask=HOLE)
    assert_is_the_plane(jc.fit_grid(G, G, [m, m], 1), [2])
    assert_is_the_plane(jc.fit_grid(G, G, (list(m), m), 1), [2])
    assert_is_the_plane(jc.fit(X, Y, [m, m], 1), [2])
    with pytest.raises(ValueError, match="masked"):
        jc.lagrange(G, G, [m, Z])
    with pytest.raises(ValueError, match="not finite"):
        jc.from_values([m, m])
    assert np.isnan(jc.Cheb2([[1.0]])([masked(X, mask=HOLE)], 0)).sum() == 1


@pytest.mark.parametrize("name", LABELLED)
def test_labels_settle_the_order(dtype, name):
    x, y, values = LABELLED[name]
    shift = 5 * (name == "coordinates")
    p = jc.fit_grid(x, y + shift if shift else y, values, 1)
    close(p.grid([0, 1], np.array([0, 1]) + shift), [[1, 3], [2, 4]], 40)


def test_labels_at_the_other_entry_points():
    x, y = xr.broadcast(TABLE.x, TABLE.y)
    with_sentinel = TABLE.copy(data=WITH_SENTINEL.T)
    assert_is_the_plane(
        jc.fit_grid(TABLE.x, TABLE.y, with_sentinel, 1, weights=with_sentinel > 0)
    )
    assert_is_the_plane(jc.fit_grid(TABLE.x, TABLE.y, [TABLE, TABLE.T], 1), [2])
    assert_is_the_plane(
        jc.fit_grid(TABLE.x, TABLE.y, TABLE.expand_dims(k=2, axis=2), 1), [2]
    )
    assert_is_the_plane(jc.fit(x, y.T, with_sentinel, 1, weights=with_sentinel > 0))
    corners = TABLE[::11, ::11]
    assert_is_the_plane(jc.lagrange(corners.x, corners.y, corners))
    p = jc.from_values(corners, ((0, 1), (0, 1)))
    close(p(x, y.T), Z, 8)
    with pytest.raises(ValueError, match="fit_grid"):
        jc.fit(TABLE.x, TABLE.y, TABLE, 1)


def test_columns_pair_by_their_index():
    frame = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "z": Z.ravel()})
    assert_is_the_plane(jc.fit(frame.x, frame.y, frame.z.sort_values(), 1))
    mixed = frame.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="by position"):
        assert_is_the_plane(jc.fit(mixed.x, mixed.y, pd.Series(mixed.z.to_numpy()), 1))


def test_any_date_is_seconds_since_1970():
    times = pd.date_range("2024-03-01", periods=12, freq="h", tz="Asia/Tokyo", unit="s")
    p, noon = jc.fit_grid(times, G, Z, 1), 1709218800 + 11 * 1800
    assert p.domain[0] == (1709218800, 1709218800 + 11 * 3600)
    instant = pd.Timestamp(noon, unit="s", tz="UTC")
    index = pd.DatetimeIndex([instant]).as_unit("ns")
    for form in (
        noon,
        instant,
        instant.to_pydatetime().replace(tzinfo=None),
        np.datetime64(noon * 1000, "ms"),
        index.tz_convert("America/Lima"),
        index.tz_localize(None),
        pd.Series(index),
        pd.Series(index).astype(object),
        xr.DataArray(index.tz_localize(None)),
        [instant.tz_convert("Europe/Oslo")],
    ):
        close(np.ravel(p(form, 0)), [1.5], 8)
    assert np.isnan(p([instant, pd.NaT], 0)).tolist() == [False, True]
    day = (datetime.date(1970, 1, 2), np.datetime64("1970-01-03"))
    lengths = (datetime.timedelta(minutes=1), np.timedelta64(1, "h"))
    assert jc.Cheb2([[1]], (day, lengths)).domain == ((86400, 172800), (60, 3600))


@pytest.mark.parametrize(
    ("m", "cm"), [(u.m, u.cm), (PINT.m, PINT.cm)], ids=["astropy", "pint"]
)
def test_units(m, cm):
    p = jc.fit_grid(G, G, Z, 1)
    for call in (
        lambda: jc.fit_grid(G * m, G, Z, 1),
        lambda: jc.fit(X, Y, [Z * m], 1),
        lambda: jc.fit_grid(G, G, xr.DataArray(Z * m), 1),
        lambda: p(0.5 * cm, 0),
        lambda: p * (2 * m),
        lambda: p.restrict(((0 * m, 1 * m), (0, 1))),
        lambda: jc.interpolate(lambda x, y: float(x) * m, 1),
    ):
        with pytest.warns(UserWarning, match="unit.*dropped") as caught:
            call()
        assert caught[0].filename == __file__
    for call in (
        lambda: jc.approximate(np.add, ((400 * cm, 7 * m), (0, 1))),
        lambda: p([1 * cm, 1 * m], 0),
    ):
        with pytest.raises(ValueError, match="mixes the units"):
            call()
