"""Write an archive as `numpy.savez` would, but from small pieces, so that no array need be whole in memory."""

import zipfile
from collections.abc import Callable, Iterable
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike


class StreamedArray(NamedTuple):
    """An array whose values come in `pieces`, in order."""

    name: str
    dtype: DTypeLike
    shape: tuple[int, ...]
    pieces: Iterable[ArrayLike]


def whole(name: str, array: np.ndarray) -> StreamedArray:
    return StreamedArray(name, array.dtype, array.shape, [array])


def write_npz(stream: BinaryIO, arrays: Iterable[StreamedArray], between: Callable[[], object]) -> None:
    """Write the arrays, and call `between` after each piece. No entry has a time of day, so the bytes repeat."""
    with zipfile.ZipFile(stream, "w") as archive:
        for name, dtype, shape, pieces in arrays:
            header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, header)
                for piece in pieces:
                    # A copy would hold Python's lock, while the checksum and the write do not.
                    member.write(np.asarray(piece, dtype).ravel().view(np.uint8).data)
                    between()
