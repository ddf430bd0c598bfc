"""Masks, labels, dates, units and mixed precision."""

import datetime

import astropy.units as u
import jax
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.utils.masked import Masked

import jaxcheb2 as jc
from tests.helpers import close

G = np.linspace(0, 1, 12)
X, Y = np.meshgrid(G, G, indexing="ij")
Z = 1 + X + 2 * Y
HOLE = np.arange(144).reshape(12, 12) == 65
SPOILT = np.where(HOLE, -9999, Z)
TABLE = xr.DataArray(Z.T, {"y": G, "x": G})
PINT = pint.UnitRegistry()


def is_the_plane(p, outputs=()):
    close(
        p.grid([0, 1], [0, 1]), np.broadcast_to([[1, 3], [2, 4]], (*outputs, 2, 2)), 20
    )


@pytest.mark.slow
@pytest.mark.parametrize("masked", [np.ma.masked_array, Masked])
def test_masks_inside_lists(dtype, masked):
    m = masked(SPOILT, mask=HOLE)
    is_the_plane(jc.fit_grid(G, G, [m, m], 1), [2])
    is_the_plane(jc.fit_grid(G, G, (list(m), m), 1), [2])
    is_the_plane(jc.fit(X, Y, [m, m], 1), [2])
    with pytest.raises(ValueError, match="masked"):
        jc.lagrange(G, G, [m, Z])
    with pytest.raises(ValueError, match="not finite"):
        jc.from_values([m, m])
    assert np.isnan(jc.Cheb2([[1.0]])([masked(X, mask=HOLE)], 0)).sum() == 1


@pytest.mark.slow
@pytest.mark.parametrize("smoothing", [0, "auto"])
def test_each_output_is_fitted_on_its_own_data(smoothing):
    curved, part = np.exp(3 * X), X > 0.3
    second = np.ma.masked_array(np.where(part, np.nan, Z), part)
    p, report = jc.fit_grid(
        G, G, [curved, second, curved], 1, smoothing=smoothing, full_output=True
    )
    alone, expected = jc.fit_grid(
        G, G, curved, 1, smoothing=smoothing, full_output=True
    )
    assert p.domain == alone.domain
    is_the_plane(p[1])
    close(p.coeffs[::2], np.stack([alone.coeffs] * 2), 20)
    close(report.residual, np.array([1, 0, 1]) * expected.residual, 100)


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


@pytest.mark.parametrize("name", LABELLED)
def test_labels_settle_the_order(dtype, name):
    x, y, values = LABELLED[name]
    shift = 5 * (name == "coordinates")
    p = jc.fit_grid(x, y + shift if shift else y, values, 1)
    close(p.grid([0, 1], np.array([0, 1]) + shift), [[1, 3], [2, 4]], 40)


def test_labels_at_the_other_entry_points():
    x, y = xr.broadcast(TABLE.x, TABLE.y)
    spoilt = TABLE.copy(data=SPOILT.T)
    is_the_plane(jc.fit_grid(TABLE.x, TABLE.y, spoilt, 1, weights=spoilt > 0))
    is_the_plane(jc.fit_grid(TABLE.x, TABLE.y, [TABLE, TABLE.T], 1), [2])
    is_the_plane(jc.fit_grid(TABLE.x, TABLE.y, TABLE.expand_dims(k=2, axis=2), 1), [2])
    is_the_plane(jc.fit(x, y.T, spoilt, 1, weights=spoilt > 0))
    corners = TABLE[::11, ::11]
    is_the_plane(jc.lagrange(corners.x, corners.y, corners))
    p = jc.from_values(corners, ((0, 1), (0, 1)))
    close(p(x, y.T), Z, 8)
    with pytest.raises(ValueError, match="fit_grid"):
        jc.fit(TABLE.x, TABLE.y, TABLE, 1)


def test_columns_pair_by_their_index():
    frame = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "z": Z.ravel()})
    is_the_plane(jc.fit(frame.x, frame.y, frame.z.sort_values(), 1))
    mixed = frame.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="by position"):
        is_the_plane(jc.fit(mixed.x, mixed.y, pd.Series(mixed.z.to_numpy()), 1))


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


def test_each_axis_has_its_own_slack():
    domain = ((1.7e9, 1.7e9 + 60), (0, 0.1))
    p = jc.Cheb2([[0], [1]], domain, outside="raise")
    assert p(1.7e9, np.float32(0.1)) == -1
    for x in 1.7e9 + 600, 1.7e9 + 60.01, np.float32(1.7e9 + 600):
        with pytest.raises(ValueError, match="outside"):
            p(x, np.float32(0.05))
        assert np.isnan(p(x, np.float32(0.05), outside="nan"))
    with pytest.raises(ValueError, match="outside"):
        jc.fit_grid(1.7e9 + 61 * G, np.float32(G / 10), Z, 1, domain)


@pytest.mark.parametrize("span", [3, 300])
def test_what_float32_cannot_tell_apart(single, span):
    x = 1.7e9 + span * G
    for call in (
        lambda: jc.fit_grid(x, G, Z, 1),
        lambda: jc.fit(Y, 1.7e9 + span * X, Z, 1),
        lambda: jc.fit_grid(x, G, Z, 4, ((0, 2e9), (0, 1))),
        lambda: jc.lagrange(x, G, Z),
    ):
        with pytest.raises(ValueError, match="jax_enable_x64"):
            call()


@pytest.mark.slow
def test_masks_that_differ_under_jit():
    z = [np.ma.masked_array(SPOILT, HOLE), Z]
    is_the_plane(jax.jit(lambda w: jc.fit(X, Y, z, 1, weights=w))(1 + X), [2])
