"""Saving and loading. docs/file-format.md defines the format."""

import contextlib
import errno
import io
import math
import os
import secrets
import shutil
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import jax
import numpy as np

from ._inputs.arrays import as_array
from ._piecewise.layout import Layout, read_layout
from ._piecewise.series import Piecewise, layout_of, require_patches
from ._piecewise.tolerance import Tolerance
from ._runtime.errors import USE_X64
from ._runtime.limits import MAX_ENTRIES, require_size_limit_of
from ._runtime.tracing import traced
from ._series.base import Series, domain_of, require_series
from ._series.cheb1 import Cheb1
from ._series.cheb2 import Cheb2
from ._series.domain import as_domain, ends_of

File = str | os.PathLike[str] | IO[bytes]

_FORMAT, _VERSION = "jaxcheb2", 2
_KINDS: dict[str, Any] = {"Cheb1": Cheb1, "Cheb2": Cheb2, "Piecewise": Piecewise}
_DTYPES = "float32", "float64", "complex64", "complex128"


def _encode_layout(layout: Layout) -> dict[str, np.ndarray]:
    tolerance = np.array(layout.tolerance or (0, 0, 0), np.float64)
    return {"boxes": layout.boxes, "windows": layout.windows, "tolerance": tolerance}


def _encode(p: Series | Piecewise) -> dict[str, np.ndarray]:
    # A file that could not be loaded is not written, whatever a tree map made of p.
    require_size_limit_of(p.coeffs, axes=p.coeffs.ndim - len(p.shape))
    ends = p.domain if isinstance(p, Piecewise) else ends_of(domain_of(p))
    coeffs, domain = np.asarray(p.coeffs), np.asarray(ends, np.float64)
    if coeffs.dtype.name not in _DTYPES:
        coeffs = np.asarray(as_array(coeffs, "coeffs"))
    as_domain(domain if len(domain) == 2 else domain[0], coeffs.dtype, len(domain))
    arrays = {
        "format": np.array(_FORMAT),
        "version": np.array(1, np.int64),
        "domain": domain,
        "outside": np.array(p.outside),
        "shape": np.array(coeffs.shape, np.int64),
    }
    if not isinstance(
        p, Cheb2
    ):  # Version 1, which more releases can read, has no kind.
        kind = next(name for name, kind in _KINDS.items() if isinstance(p, kind))
        arrays |= {"version": np.array(2, np.int64), "kind": np.array(kind)}
    if isinstance(p, Piecewise):
        require_patches(coeffs, layout_of(p))
        arrays |= _encode_layout(layout_of(p))
    flat = coeffs.ravel()
    # Go by the bits, so that -0.0 is kept.
    indices = np.flatnonzero(
        flat.view(np.uint8).reshape(flat.size, flat.itemsize).any(1)
    ).astype(np.uint32)
    if indices.size * (indices.itemsize + flat.itemsize) + 256 < flat.nbytes:
        return arrays | {"indices": indices, "values": flat[indices]}
    return arrays | {"coeffs": coeffs}


def save(path: File, p: Cheb2 | Cheb1 | Piecewise) -> None:
    """Write a series to a `.npz` file, at exactly that path, or to a file object.

    The coefficients are kept bit for bit, with the domain and the `outside` mode. Half
    precision is stored as single. If saving to a path fails, a file that was already
    there stays whole.

    Examples:
        >>> jc.save("surrogate.npz", jc.Cheb2([[1, 2]], ((0, 1), (0, 5))))
        >>> jc.load("surrogate.npz")
        Cheb2(degree=(0, 1), domain=((0.0, 1.0), (0.0, 5.0)), dtype=float64)
    """
    if isinstance(path, Series | Piecewise):
        raise TypeError("The path comes first: write jc.save(path, p).")
    if traced(p if isinstance(p, Piecewise) else require_series(p)):
        raise TypeError(
            "A series cannot be saved inside jit, grad or vmap. Return it first."
        )
    arrays: Any = _encode(p)
    if isinstance(path, str | os.PathLike):
        return _replace(Path(path).resolve(), arrays)
    # In one piece, since an archive is written by seeking, which a pipe cannot do.
    archive, file = io.BytesIO(), _binary(path, "write")
    np.savez(archive, **arrays)
    _write_whole(file, archive.getbuffer())


def _write_whole(file: IO[bytes], data: memoryview) -> None:
    """A raw file may take only a part at a time, or if it does not block, nothing."""
    rest = data
    while rest:
        taken: int | None = file.write(rest)
        if taken is None and not isinstance(file, io.RawIOBase):
            return  # A writer that does not count has taken it all.
        if not taken:
            raise BlockingIOError(
                errno.EAGAIN,
                f"The file took only {len(data) - len(rest):,} of {len(data):,} bytes, "
                "so what it has is not a whole series. Save to one that blocks, as "
                "after os.set_blocking(file.fileno(), True).",
            )
        rest = rest[taken:]


def _binary(file: Any, method: str) -> IO[bytes]:
    if not hasattr(file, method) or isinstance(file, io.TextIOBase):
        raise TypeError(
            f"Expected a path or a binary file object, not {type(file).__name__}. "
            f'Open a file with mode "{method[0]}b".'
        )
    return file


def _replace(target: Path, arrays: dict[str, Any]) -> None:
    """Write beside the target, and then take its place."""
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Add the name of a file.")
    if target.exists() and not target.is_file():
        raise ValueError(
            f"{target} is not a regular file, and saving would replace it. To write "
            'to a pipe or a device, pass open(path, "wb").'
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    draft = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _read(archive: zipfile.ZipFile, name: str, kinds: str, most: int) -> np.ndarray:
    """One array, if its header claims at most `most` entries, and those are there."""
    entry = archive.getinfo(f"{name}.npy")
    with archive.open(entry) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = (
            np.lib.format.read_array_header_1_0
            if old
            else np.lib.format.read_array_header_2_0
        )
        shape, _, dtype = header(file)
        count = math.prod(shape)
        if dtype.kind not in kinds or dtype.itemsize > 256:
            raise ValueError(f"{name} has the wrong type, {dtype}")
        if count > most or count * dtype.itemsize != entry.file_size - file.tell():
            raise ValueError(f"{name} claims an impossible size, {shape}")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def _read_coeffs(archive: zipfile.ZipFile) -> np.ndarray:
    shape = tuple(_read(archive, "shape", "iu", 32).tolist())
    size = math.prod(shape)
    if min(shape) < 0 or size > MAX_ENTRIES:
        raise ValueError(f"it claims an impossible size, {shape}")
    if "coeffs.npy" in archive.namelist():
        coeffs = _read(archive, "coeffs", "fc", size)
    else:
        indices, values = (
            _read(archive, "indices", "u", size),
            _read(archive, "values", "fc", size),
        )
        if (
            indices.shape != (values.size,)
            or (indices >= size).any()
            or (indices[1:] <= indices[:-1]).any()
        ):
            raise ValueError("its indices do not match its values and shape")
        coeffs = np.zeros(shape, values.dtype)
        coeffs.flat[indices] = values
    if coeffs.shape != shape or coeffs.dtype.name not in _DTYPES:
        raise ValueError(
            f"its coefficients, {coeffs.dtype}{coeffs.shape}, are not as declared"
        )
    return coeffs


def _read_layout(
    archive: zipfile.ZipFile, coeffs: np.ndarray, domain: np.ndarray
) -> Layout:
    most = 4 * math.prod(coeffs.shape[-3:-2])
    boxes, windows = (_read(archive, name, "f", most) for name in ("boxes", "windows"))
    rtol, atol, relative = _read(archive, "tolerance", "f", 3).tolist()
    if not (0 <= rtol < math.inf and 0 <= atol < math.inf and relative in (0, 1)):
        raise ValueError("its tolerance is impossible")
    tolerance = Tolerance(rtol, atol, bool(relative)) if rtol or atol else None
    layout = read_layout(boxes, windows, tolerance)
    if not np.array_equal(layout.ends, domain):
        raise ValueError("its boxes do not fill its domain")
    require_patches(coeffs, layout)
    return layout


class _NewerError(Exception):
    """The file is whole, but holds what only a later release can read."""


def _decode(archive: zipfile.ZipFile) -> tuple[Any, np.ndarray, Any, str]:
    """The class, coefficients, domain or patches, and `outside` mode."""
    if (
        "format.npy" not in archive.namelist()
        or _read(archive, "format", "U", 1).item() != _FORMAT
    ):
        raise ValueError("it was not written by jaxcheb2")
    version = _read(archive, "version", "iu", 1).item()
    if version > _VERSION:
        raise _NewerError(
            f"the newer format version {version}, and this release ends at {_VERSION}"
        )
    if version < 1:
        raise ValueError(f"there is no version {version}")
    kind = _read(archive, "kind", "U", 1).item() if version > 1 else "Cheb2"
    if kind not in _KINDS:
        raise _NewerError(f"a series of the kind {kind!r}, which this release lacks")
    coeffs, domain = _read_coeffs(archive), _read(archive, "domain", "f", 4)
    axes = 1 if kind == "Cheb1" else 2
    if domain.shape != (axes, 2):
        raise ValueError(f"its domain is not that of a {kind}")
    outside = _read(archive, "outside", "U", 1).item()
    if kind == "Piecewise":
        return Piecewise, coeffs, _read_layout(archive, coeffs, domain), outside
    return _KINDS[kind], coeffs, domain[0] if axes == 1 else domain, outside


@contextlib.contextmanager
def _opened(path: Any) -> Iterator[IO[bytes]]:
    """A file that can seek. One that the user opened stays open."""
    with contextlib.ExitStack() as stack:
        named = isinstance(path, str | bytes | int | os.PathLike)
        file = stack.enter_context(open(path, "rb")) if named else _binary(path, "read")
        seekable = getattr(file, "seekable", bool)()
        yield file if seekable else io.BytesIO(file.read())


def load(path: File) -> Any:
    """Read the series that [`save`][jaxcheb2.save] wrote.

    `path` may be a binary file object. The domain comes back as plain numbers. Loading
    float64 while it is not enabled rounds to float32, with a warning.

    Raises:
        ValueError: If the file is damaged, foreign, or from a newer release.
    """
    with _opened(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                kind, coeffs, domain, outside = _decode(archive)
        except _NewerError as error:
            raise ValueError(f"{path} has {error}. Upgrade jaxcheb2.") from None
        except MemoryError:  # That is no fault of the file's.
            raise
        except Exception as error:  # zipfile, NumPy and each codec have their own.
            raise ValueError(
                f"{path} is truncated, damaged or not a jaxcheb2 file: {error}. "
                "Restore it from a copy, or save the series again."
            ) from error
    if jax.dtypes.canonicalize_dtype(coeffs.dtype) != coeffs.dtype:
        warnings.warn(
            f"{path} holds {coeffs.dtype}, and precision is lost in loading it as "
            f"single. To keep it, {USE_X64}.",
            stacklevel=2,
        )
    return kind(coeffs, domain, outside=outside)
