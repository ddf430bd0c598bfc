"""Save and load series, as NumPy `.npz` archives. docs/file-format.md defines them.

Saving writes the oldest version of the format that can hold the series, so that as many
releases as possible can read it. The coefficients are stored dense, or as a list of the
nonzero ones if that is smaller. A path is replaced atomically: the archive is written
to a temporary file beside it, which is then renamed.

Loading trusts nothing in the file. Nothing is unpickled, and the type and the size that
each array declares are checked before any memory is allocated for it.

To add a kind of series, enter it in `_CLASS_OF_KIND`, and write and read its further
arrays in `_encode` and `_decode`. Any other change needs a new format version.
"""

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
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from ._inputs.arrays import as_array
from ._piecewise.layout import Layout, read_layout
from ._piecewise.series import Piecewise, layout_of, require_patches
from ._piecewise.tolerance import Tolerance
from ._runtime.errors import USE_X64
from ._runtime.limits import MAX_ENTRIES, require_size_limit_of
from ._runtime.tracing import traced
from ._series.cheb1 import Cheb1
from ._series.cheb2 import Cheb2
from ._series.domain import as_domain, ends_of
from ._series.polynomial import Series, domain_of, require_series

File = str | os.PathLike[str] | IO[bytes]

_FORMAT_NAME = "jaxcheb2"
_NEWEST_VERSION = 2
_CLASS_OF_KIND: dict[str, Any] = {
    "Cheb1": Cheb1,
    "Cheb2": Cheb2,
    "Piecewise": Piecewise,
}
_STORED_DTYPES = "float32", "float64", "complex64", "complex128"

# Sparse storage needs one more array in the archive, whose headers take about this many
# bytes. It affects only the size of a file.
_BYTES_PER_ARRAY = 256

# Limits on what a file may declare, far above what `save` writes: the bytes in one
# entry, which for a string is all of it, and the number of axes of the coefficients.
_MAX_BYTES_PER_ENTRY = 256
_MAX_AXES = 32


# --- Saving ---


def save(path: File, p: Cheb2 | Cheb1 | Piecewise) -> None:
    """Write a series to a `.npz` file, at exactly that path, or to a file object.

    The coefficients are kept bit for bit, with the domain and the `outside` mode. Half
    precision is stored as single. If saving to a path fails, a file that was already
    there stays whole.

    Notes:
        - The file is written under a temporary name in the same directory, and then
          renamed. No `.npz` suffix is added to the path.
        - A path to anything but a regular file is refused. For a pipe, pass the open
          file. If that is non-blocking and full, `BlockingIOError` is raised.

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
        _write_atomically(Path(path).resolve(), arrays)
        return
    file = _require_binary_file(path, "write")
    # The archive is built in memory, since that needs seeking, which a pipe cannot do.
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    _write_all(file, archive.getbuffer())


def _encode(p: Series | Piecewise) -> dict[str, np.ndarray]:
    """The arrays of the archive, by name.

    A tree map can make a series that its constructor would refuse. Such a file could
    not be loaded, so the constructor's checks are repeated here.
    """
    require_size_limit_of(p.coeffs, axes=p.coeffs.ndim - len(p.shape))
    ends = p.domain if isinstance(p, Piecewise) else ends_of(domain_of(p))
    coeffs = np.asarray(p.coeffs)
    domain = np.asarray(ends, np.float64)
    if coeffs.dtype.name not in _STORED_DTYPES:
        coeffs = np.asarray(as_array(coeffs, "coeffs"))
    # This call is only a check of the domain.
    as_domain(domain if len(domain) == 2 else domain[0], coeffs.dtype, len(domain))

    # Version 1 has no kind, and holds only a Cheb2.
    version = 1 if isinstance(p, Cheb2) else 2
    arrays = {
        "format": np.array(_FORMAT_NAME),
        "version": np.array(version, np.int64),
        "domain": domain,
        "outside": np.array(p.outside),
        "shape": np.array(coeffs.shape, np.int64),
    }
    if version > 1:
        kind = next(name for name, cls in _CLASS_OF_KIND.items() if isinstance(p, cls))
        arrays["kind"] = np.array(kind)
    if isinstance(p, Piecewise):
        require_patches(coeffs, layout_of(p))
        arrays |= _encode_layout(layout_of(p))
    return arrays | _encode_coeffs(coeffs)


def _encode_layout(layout: Layout) -> dict[str, np.ndarray]:
    """The arrays that only a `Piecewise` has. A tolerance of zeros stands for none."""
    tolerance = np.array(layout.tolerance or (0, 0, 0), np.float64)
    return {"boxes": layout.boxes, "windows": layout.windows, "tolerance": tolerance}


def _encode_coeffs(coeffs: np.ndarray) -> dict[str, np.ndarray]:
    """The coefficients, dense or sparse, whichever takes fewer bytes."""
    flat = coeffs.ravel()
    # An entry counts as zero only if all its bits are, so that -0.0 is kept.
    is_nonzero = flat.view(np.uint8).reshape(flat.size, flat.itemsize).any(1)
    indices = np.flatnonzero(is_nonzero).astype(np.uint32)
    sparse_bytes = indices.size * (indices.itemsize + flat.itemsize) + _BYTES_PER_ARRAY
    if sparse_bytes < flat.nbytes:
        return {"indices": indices, "values": flat[indices]}
    return {"coeffs": coeffs}


def _write_atomically(target: Path, arrays: dict[str, Any]) -> None:
    """Write a temporary file beside the target, and rename it once it is complete."""
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder. Add the name of a file.")
    if target.exists() and not target.is_file():
        raise ValueError(
            f"{target} is not a regular file, and saving would replace it. To write "
            'to a pipe or a device, pass open(path, "wb").'
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Create it first.")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        # A file that is replaced keeps its permissions.
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _write_all(file: IO[bytes], data: memoryview) -> None:
    """Write all the data, though a raw file may take only a part at each call.

    A raw file that does not block returns None when it is full, and has taken nothing.
    """
    rest = data
    while rest:
        taken: int | None = file.write(rest)
        if taken is None and not isinstance(file, io.RawIOBase):
            # Any other writer that returns no count has taken all the data.
            return
        if not taken:
            raise BlockingIOError(
                errno.EAGAIN,
                f"The file took only {len(data) - len(rest):,} of {len(data):,} bytes, "
                "so what it has is not a whole series. Save to one that blocks, as "
                "after os.set_blocking(file.fileno(), True).",
            )
        rest = rest[taken:]


def _require_binary_file(file: Any, method: str) -> IO[bytes]:
    """The file object, which must have the method "read" or "write", for bytes."""
    if not hasattr(file, method) or isinstance(file, io.TextIOBase):
        raise TypeError(
            f"Expected a path or a binary file object, not {type(file).__name__}. "
            f'Open a file with mode "{method[0]}b".'
        )
    return file


# --- Loading ---


class _NewerFormatError(Exception):
    """The file is not damaged, but holds what only a later release can read."""


class _StoredSeries(NamedTuple):
    """The class of the series in a file, and the arguments for its constructor."""

    cls: Any
    coeffs: np.ndarray
    domain_or_layout: np.ndarray | Layout
    outside: str


def load(path: File) -> Any:
    """Read the series that [`save`][jaxcheb2.save] wrote.

    `path` may be a binary file object. The domain comes back as plain numbers. Loading
    float64 while it is not enabled rounds to float32, with a warning.

    Raises:
        ValueError: If the file is damaged, cut short, foreign, or from a newer release.
            The sizes in a file are checked before any memory is allocated for them.
    """
    with _open_seekable(path) as file:
        try:
            with zipfile.ZipFile(file) as archive:
                stored = _decode(archive)
        except _NewerFormatError as error:
            raise ValueError(f"{path} has {error}. Upgrade jaxcheb2.") from None
        except MemoryError:
            # This does not mean that the file is damaged.
            raise
        except Exception as error:
            # zipfile, NumPy and each decompressor raise errors of their own classes.
            raise ValueError(
                f"{path} is truncated, damaged or not a jaxcheb2 file: {error}. "
                "Restore it from a copy, or save the series again."
            ) from error
    dtype = stored.coeffs.dtype
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        warnings.warn(
            f"{path} holds {dtype}, and precision is lost in loading it as "
            f"single. To keep it, {USE_X64}.",
            stacklevel=2,
        )
    return stored.cls(stored.coeffs, stored.domain_or_layout, outside=stored.outside)


@contextlib.contextmanager
def _open_seekable(path: Any) -> Iterator[IO[bytes]]:
    """A file that can seek, as zipfile needs. One that the user opened stays open."""
    with contextlib.ExitStack() as stack:
        if isinstance(path, str | bytes | int | os.PathLike):
            file = stack.enter_context(open(path, "rb"))
        else:
            file = _require_binary_file(path, "read")
        can_seek = hasattr(file, "seekable") and file.seekable()
        yield file if can_seek else io.BytesIO(file.read())


def _decode(archive: zipfile.ZipFile) -> _StoredSeries:
    """Read and check all the arrays. `load` puts an error's text into its own."""
    kind = _read_kind(archive)
    coeffs = _read_coeffs(archive)
    domain = _read_array(archive, "domain", dtype_kinds="f", max_size=4)
    variables = 1 if kind == "Cheb1" else 2
    if domain.shape != (variables, 2):
        raise ValueError(f"its domain is not that of a {kind}")
    outside = _read_string(archive, "outside")
    if kind == "Piecewise":
        domain_or_layout = _read_layout(archive, coeffs, domain)
    else:
        domain_or_layout = domain[0] if variables == 1 else domain
    return _StoredSeries(
        cls=_CLASS_OF_KIND[kind],
        coeffs=coeffs,
        domain_or_layout=domain_or_layout,
        outside=outside,
    )


def _read_kind(archive: zipfile.ZipFile) -> str:
    """The kind of series, once the format and its version are found to be known."""
    has_format = "format.npy" in archive.namelist()
    if not has_format or _read_string(archive, "format") != _FORMAT_NAME:
        raise ValueError("it was not written by jaxcheb2")
    version = _read_array(archive, "version", dtype_kinds="iu", max_size=1).item()
    if version > _NEWEST_VERSION:
        raise _NewerFormatError(
            f"the newer format version {version}, and this release ends at "
            f"{_NEWEST_VERSION}"
        )
    if version < 1:
        raise ValueError(f"there is no version {version}")
    kind = _read_string(archive, "kind") if version > 1 else "Cheb2"
    if kind not in _CLASS_OF_KIND:
        raise _NewerFormatError(
            f"a series of the kind {kind!r}, which this release lacks"
        )
    return kind


def _read_coeffs(archive: zipfile.ZipFile) -> np.ndarray:
    """The coefficients as a dense array, however they are stored."""
    lengths = _read_array(archive, "shape", dtype_kinds="iu", max_size=_MAX_AXES)
    shape = tuple(lengths.tolist())
    size = math.prod(shape)
    if min(shape) < 0 or size > MAX_ENTRIES:
        raise ValueError(f"it claims an impossible size, {shape}")
    if "coeffs.npy" in archive.namelist():
        coeffs = _read_array(archive, "coeffs", dtype_kinds="fc", max_size=size)
    else:
        coeffs = _read_sparse_coeffs(archive, shape)
    if coeffs.shape != shape or coeffs.dtype.name not in _STORED_DTYPES:
        raise ValueError(
            f"its coefficients, {coeffs.dtype}{coeffs.shape}, are not as declared"
        )
    return coeffs


def _read_sparse_coeffs(archive: zipfile.ZipFile, shape: tuple[int, ...]) -> np.ndarray:
    """Each value needs one index, and those must lie in the shape and ascend."""
    size = math.prod(shape)
    indices = _read_array(archive, "indices", dtype_kinds="u", max_size=size)
    values = _read_array(archive, "values", dtype_kinds="fc", max_size=size)
    if (
        indices.shape != (values.size,)
        or (indices >= size).any()
        or (indices[1:] <= indices[:-1]).any()
    ):
        raise ValueError("its indices do not match its values and shape")
    coeffs = np.zeros(shape, values.dtype)
    coeffs.flat[indices] = values
    return coeffs


def _read_layout(
    archive: zipfile.ZipFile, coeffs: np.ndarray, domain: np.ndarray
) -> Layout:
    """The patches of a `Piecewise`, which must fit its coefficients and its domain."""
    # A slice, since damaged coefficients may have no axis of patches.
    patch_count = math.prod(coeffs.shape[-3:-2])
    boxes = _read_array(archive, "boxes", dtype_kinds="f", max_size=4 * patch_count)
    windows = _read_array(archive, "windows", dtype_kinds="f", max_size=4 * patch_count)
    layout = read_layout(boxes, windows, _read_tolerance(archive))
    if not np.array_equal(layout.ends, domain):
        raise ValueError("its boxes do not fill its domain")
    require_patches(coeffs, layout)
    return layout


def _read_tolerance(archive: zipfile.ZipFile) -> Tolerance | None:
    numbers = _read_array(archive, "tolerance", dtype_kinds="f", max_size=3)
    rtol, atol, relative = numbers.tolist()
    if not (0 <= rtol < math.inf and 0 <= atol < math.inf and relative in (0, 1)):
        raise ValueError("its tolerance is impossible")
    if not (rtol or atol):
        return None
    return Tolerance(rtol=rtol, atol=atol, relative=bool(relative))


def _read_string(archive: zipfile.ZipFile, name: str) -> str:
    return _read_array(archive, name, dtype_kinds="U", max_size=1).item()


def _read_array(
    archive: zipfile.ZipFile, name: str, *, dtype_kinds: str, max_size: int
) -> np.ndarray:
    """One array, in native byte order. Its header is checked before it is allocated.

    Args:
        archive: The open file.
        name: The array's name in it.
        dtype_kinds: The letters that its `dtype.kind` may be.
        max_size: The most entries that it may have.
    """
    member = archive.getinfo(f"{name}.npy")
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        if dtype.kind not in dtype_kinds or dtype.itemsize > _MAX_BYTES_PER_ENTRY:
            raise ValueError(f"{name} has the wrong type, {dtype}")
        size = math.prod(shape)
        bytes_after_header = member.file_size - file.tell()
        if size > max_size or size * dtype.itemsize != bytes_after_header:
            raise ValueError(f"{name} claims an impossible size, {shape}")
        file.seek(0)
        array = np.lib.format.read_array(file, allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)
