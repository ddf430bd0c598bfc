import contextlib
import io
import os
import pickle
import re
import types
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxcheb2 as jc
from tests.helpers import SKEW, close, random_series

DATA = Path(__file__).parent / "data"


@pytest.fixture
def path(tmp_path):
    jc.save(tmp_path / "series", random_series(0))
    return tmp_path / "series"


def rewrite(path, **changes):
    with np.load(path) as file:
        arrays = dict(file) | changes
    with path.open("wb") as file:
        np.savez(file, **{name: a for name, a in arrays.items() if a is not None})


@pytest.mark.parametrize("kind", ["float32", "float64", "complex64", "complex128"])
@pytest.mark.parametrize("degree", [2, 60])
def test_round_trip_is_bit_for_bit(path, kind, degree):
    coeffs = np.zeros((2, degree + 1, degree + 1), kind)
    coeffs[1, :2, :3] = [[-0.0, np.nan, 1 / 3], [np.inf, 1e-44, -2]]
    jc.save(path, jc.Cheb2(coeffs, ((0.1, 1 / 3), (5, -2)), outside="clip"))
    p = jc.load(path)
    assert (p.coeffs.shape, p.coeffs.dtype) == (coeffs.shape, kind)
    assert np.asarray(p.coeffs).tobytes() == coeffs.tobytes()
    assert (p.domain, p.outside) == (((0.1, 1 / 3), (5, -2)), "clip")
    with np.load(path, allow_pickle=False) as file:
        assert ("indices" in file) == (degree == 60)


def test_version_1_files_still_open():
    dense, sparse = (
        jc.load(DATA / "version1-dense.npz"),
        jc.load(DATA / "version1-sparse.npz"),
    )
    assert eqx.tree_equal(
        dense, jc.Cheb2([[1, 2, 3], [4, 5, 0.1]], SKEW, outside="clip")
    )
    expected = np.zeros((2, 21, 31), np.complex64)
    expected[0, 0, 0], expected[1, 20, 7] = 1, 2 - 3j
    assert eqx.tree_equal(sparse, jc.Cheb2(expected))


def test_loading_float64_in_float32_warns(path):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="precision is lost"):
        p = jc.load(path)
    close(p.coeffs, random_series(0).coeffs, 1)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        jc.save(path, random_series(1))
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def patched():
    """With a jump, a NaN edge and a descending axis, so that it uses every field."""
    f = lambda x, y: np.sign(x - 0.3) + np.sin(y) / y
    return jc.piecewise(f, ((1, -1), (0, 1)), rtol=1e-4, outside="clip"), f


@pytest.mark.parametrize(
    "kind", ["Cheb2", pytest.param("Piecewise", marks=pytest.mark.slow)]
)
def test_damage_is_an_error_or_harmless(path, kind):
    if kind == "Piecewise":
        jc.save(path, patched()[0])
    whole, original = path.read_bytes(), jc.load(path)
    for i in range(0, len(whole), 7):
        path.write_bytes(whole[:i])
        with pytest.raises(ValueError, match="truncated"):
            jc.load(path)
        path.write_bytes(whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :])
        try:
            outcome = jc.load(path)
        except ValueError as error:
            outcome = str(error)
        assert (
            "damaged" in outcome
            if isinstance(outcome, str)
            else eqx.tree_equal(outcome, original)
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format": None}, "not written by jaxcheb2"),
        ({"version": 3, "shape": None}, "newer format version 3"),
        ({"version": 2, "kind": "Cheb3"}, "'Cheb3'.*Upgrade"),
        ({"version": 2, "kind": "Cheb1"}, "not that of a Cheb1"),
        ({"shape": [10**6, 10**6]}, "impossible size"),
        ({"shape": [5, 6]}, "not as declared"),
        ({"coeffs": np.array([print], object)}, "wrong type"),
        ({"coeffs": None, "indices": np.uint32([30]), "values": [1.0]}, "indices"),
    ],
)
def test_foreign_newer_and_absurd_files(path, changes, message):
    rewrite(path, **changes)
    with pytest.raises(ValueError, match=message):
        jc.load(path)


def test_an_array_header_that_lies(path):
    rewrite(path, coeffs=None)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    )
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("coeffs.npy", header.getvalue())
    with pytest.raises(ValueError, match="impossible size"):
        jc.load(path)


def test_file_objects(path):
    p, memory = random_series(0), io.BytesIO()
    jc.save(memory, p)
    memory.seek(0)
    assert eqx.tree_equal(jc.load(memory), p)
    assert not memory.closed
    source, sink = os.pipe()
    with open(sink, "wb") as file:
        jc.save(file, p)
    with open(source, "rb") as file:
        assert eqx.tree_equal(jc.load(file), p)
    with path.open() as text, pytest.raises(TypeError, match='"rb"'):
        jc.load(text)


@pytest.mark.parametrize("kind", [np.float16, jax.numpy.bfloat16, np.int32])
def test_other_types_are_saved_without_loss(path, kind):
    p = jax.tree.map(lambda a: (9 * a).astype(kind), random_series(0))
    jc.save(path, p)
    assert (np.asarray(jc.load(path).coeffs) == np.asarray(p.coeffs, float)).all()


def test_a_series_that_could_not_be_loaded_is_not_saved(path):
    before, p = path.read_bytes(), jc.Cheb2([[1]], jax.numpy.array(SKEW))
    with pytest.raises(ValueError, match="empty"):
        jc.save(path, jax.tree.map(lambda a: 0 * a, p))
    assert path.read_bytes() == before


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_is_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with pytest.raises(ValueError, match="not a regular file"):
        jc.save(pipe, random_series(0))
    assert pipe.is_fifo()


@pytest.mark.parametrize("degree", [2, 300])
def test_a_series_of_one_variable(path, degree):
    with np.load(path) as file:
        assert file["version"] == 1
        assert "kind" not in file
    p = jc.Cheb1([[1, 2j, 3]], (4, 0.1), outside="clip").resize(degree)
    jc.save(path, p)
    assert eqx.tree_equal(jc.load(path), p)


def test_version_2_files_still_open():
    expected = jc.Cheb1([[1, 2, 0.1]], (3, -1), outside="raise")
    assert eqx.tree_equal(jc.load(DATA / "version2-cheb1.npz"), expected)


def test_patches_come_back_whole(path):
    s, f = patched()
    for t in s, jc.Piecewise(np.complex64([[[[1j]], [[2]]]]), s.boxes):
        jc.save(path, t)
        assert jc.load(path) == t
    jc.save(path, s)
    close(jc.load(path).resample(f).coeffs, s.coeffs, 8)


def test_patches_that_were_released_still_open():
    s, f = jc.load(DATA / "version2-piecewise.npz"), patched()[1]
    kept = pickle.loads((DATA / "piecewise.pickle").read_bytes())
    assert kept["series"] == s and kept["report"].patches == 2
    assert (s.domain, s.outside) == (((1, -1), (0, 1)), "clip")
    close(s.resample(f)(np.array([0.2999, 0.3001]), 0.0), [0, 2], 1e-4 / 2**-52)


def test_reports_that_were_released_still_open():
    kept = pickle.loads((DATA / "reports.pickle").read_bytes())
    # Each fit is of a constant, to the values 1, 2, 3 and 4, but for one outlier.
    for name in "plain", "robust":
        assert isinstance(kept[name], jc.FitReport)
        close(kept[name].noise, np.sqrt(5 / 3), 8)
        close(kept[name].stderr(0.5, 0.5), np.sqrt(5 / 12), 8)
    assert kept["robust"].outliers.tolist() == [False] * 4 + [True]
    assert isinstance(kept["solve"], jc.SolveReport)
    assert (kept["solve"].degree, kept["solve"].steps) == ((8, 8), 1)


@pytest.mark.slow
def test_deep_patches_open_in_single_precision(path):
    f = lambda x, y: np.sqrt(x) + np.sqrt(abs(y - 0.3))
    jc.save(path, jc.piecewise(f, ((0, 1), (0, 1)), rtol=1e-7))
    x, y = np.float32([[0, 1e-30, 0.5, 1], [0.31, 0, 0.2999, 1]])
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="precision is lost"):
            s = jc.load(path)
        close(s(x, y), f(x, y), 16)
        close(s.integral(), 2 / 3 * (1 + 0.3**1.5 + 0.7**1.5), 16)


@pytest.mark.parametrize(
    "changes",
    [
        {"boxes": [[[1, 0.4], [0, 1]], [[0.3, -1], [0, 1]]]},
        {"boxes": [[[1.0, -1], [0, 1]]]},
        {"boxes": None},
        {"domain": [[-1.0, 1], [0, 1]]},
        {"windows": np.full((2, 2, 2), 7.0)},
        {"tolerance": [np.nan, 0, 0]},
        {"coeffs": np.ones((8, 8)), "shape": [8, 8]},
    ],
)
def test_patches_that_do_not_fit_together(path, changes):
    jc.save(path, patched()[0])
    rewrite(path, **changes)
    with pytest.raises(ValueError, match="damaged"):
        jc.load(path)


def test_pickles_and_leaf_files_of_the_first_release():
    p = jc.Cheb2([[1, 2, 3], [4, 5, 0.1]], SKEW, outside="clip")
    ends = ((0, jax.numpy.array(2.0)), (0, 1))
    free = jc.Cheb2(np.complex64([[[1, 2j]], [[3, 4]]]), ends)
    line = jc.Cheb1([1, 2, 3], (0, 4), outside="raise")
    kept = pickle.loads((DATA / "0d82ff9.pickle").read_bytes())
    assert eqx.tree_equal([kept["p"], kept["free"], kept["line"]], [p, free, line])
    close((kept["line"] / 2).integral(), 0, 4, 1)
    assert (kept["report"].degree, kept["extremum"].x) == ((1, 1), 0.5)
    assert kept["fit"].residual == pytest.approx(0.5, abs=1e-15)
    assert isinstance(kept["error"], jc.ConvergenceError)
    _, report = jc.approximate(np.add, min_degree=8, full_output=True)
    _, fit = jc.fit([0, 1, 0, 1], [0, 0, 1, 1], [1, 1, 1, 1], 0, full_output=True)
    blank = jax.tree.map(lambda a: 0 * a, (p, free, line))
    read = eqx.tree_deserialise_leaves(DATA / "0d82ff9.eqx", (*blank, report, fit))
    assert eqx.tree_equal(read, (p, free, line, kept["report"], kept["fit"]))


@pytest.mark.parametrize("buffering", [0, -1])
def test_a_pipe_that_does_not_block_is_not_cut_short_in_silence(buffering):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with (
        open(reader, "rb"),
        contextlib.suppress(BlockingIOError),  # From closing, which flushes.
        open(writer, "wb", buffering) as pipe,
        pytest.raises(BlockingIOError),
    ):
        jc.save(pipe, random_series(0, (300, 300)))


def test_a_writer_that_returns_no_count():
    chunks, p = [], random_series(0)
    jc.save(types.SimpleNamespace(write=chunks.append), p)
    assert jc.load(io.BytesIO(b"".join(chunks))) == p


@pytest.mark.parametrize("method", [1, 8, 12, 14, 93, 255])
def test_a_damaged_compression_byte(path, method):
    jc.save(path, random_series(0, (80, 80)))
    whole = path.read_bytes()
    for entry in re.finditer(b"PK\1\2", whole):  # Its byte 10 names the method.
        at = entry.start() + 10
        path.write_bytes(whole[:at] + bytes([method]) + whole[at + 1 :])
        with pytest.raises(ValueError, match="damaged"):
            jc.load(path)
