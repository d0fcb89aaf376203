"""Reads the named arrays of numpy's `.npz` and MATLAB's `.mat`, without ever running a pickle."""

import io
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.io.rigs.calibration import Values
from ptam_robot.support import limits
from ptam_robot.support.errors import InputError

# Each kind of file begins with these bytes.
_NPY, _ZIP, _MAT, _PICKLE = _MAGICS = b"\x93NUMPY", b"PK\x03\x04", b"MATLAB ", b"\x80"
# A calibration's own arrays are tiny. Larger ones, such as maps for undistorting, are not even unpacked.
_MAX_ARRAY_BYTES = 2**14
_MAX_ARRAYS = 1000
# A .mat file has a header of this length, and then elements of a type and a length. This type is a compressed one.
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15
_MAT_REMEDY = "save(FILE, 'params', '-v7') with params = toStruct(cameraParams)"


def is_array_file(file: Path) -> bool:
    """Return whether the file is one of numpy's, one of MATLAB's or a pickle. A pipe is none, as it reads only once."""
    return file.is_file() and (_head(file).startswith(_MAGICS) or file.suffix in (".pkl", ".pickle"))


def read_arrays(file: Path) -> Values:
    """Return the arrays of such a file as lists, by their names."""
    head = _head(file)
    if head.startswith(_NPY):
        raise InputError("it holds a single array; save the lens with np.savez(FILE, mtx=mtx, dist=dist)")
    if not head.startswith((_ZIP, _MAT)):
        raise InputError("it is a pickle, which could run any code; save it with np.savez(FILE, mtx=mtx, dist=dist)")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read_npz(file) if head.startswith(_ZIP) else _read_mat(file)
    except InputError:
        raise
    except Exception as error:  # Each library and each compression has errors of its own.
        remedy = "save it again" if head.startswith(_ZIP) else f"write it with {_MAT_REMEDY}"
        raise InputError(f"its arrays cannot be read ({str(error).partition(chr(10))[0][:80]}); {remedy}") from None


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(16)


def _read_npz(file: Path) -> Values:
    """Read each small member by itself. `np.load` bounds no size, and raises alike for a pickle and for damage."""
    arrays, pickled = {}, []
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist()[:_MAX_ARRAYS]:
            if member.file_size <= _MAX_ARRAY_BYTES and member.filename.endswith(".npy"):
                name, data = member.filename.removesuffix(".npy"), archive.read(member)
                if b"'|O'" in data[:256]:
                    pickled.append(name)
                else:
                    arrays[name] = np.load(io.BytesIO(data), allow_pickle=False).tolist()
    if pickled and not arrays:
        raise InputError(f"its {pickled[0]} is a pickle, which could run any code; save plain arrays, as mtx and dist")
    # A pickled array counts as damaged if it is needed, and as absent if it is not.
    return arrays | {name: ["a pickle"] for name in pickled}


def _read_mat(file: Path) -> Values:
    from scipy.io import loadmat  # It is slow to import.

    if file.stat().st_size > limits.MAX_MAT_MB * 2**20 or not _unpacks_within_limit(data := file.read_bytes()):
        raise InputError(f"unpacked it passes the limit of {limits.MAX_MAT_MB} MB; save the calibration alone")
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    if "__function_workspace__" in variables:
        raise InputError(f"it holds an object, which only MATLAB can read; write it with {_MAT_REMEDY}")
    return {name: _plain(value) for name, value in variables.items() if not name.startswith("__")}


def _unpacks_within_limit(data: bytes) -> bool:
    position, room = _MAT_HEADER_BYTES, limits.MAX_MAT_MB * 2**20
    form = "<II" if data[_MAT_HEADER_BYTES - 2 : _MAT_HEADER_BYTES] == b"IM" else ">II"
    while position + 8 <= len(data) and room > 0:
        kind, length = struct.unpack_from(form, data, position)
        position += 8 + length
        if kind == _MAT_COMPRESSED:
            room -= len(zlib.decompressobj().decompress(data[position - length : position], room))
    return room > 0


def _plain(value: Any) -> Any:
    """Return MATLAB's structs as mappings and its small arrays as lists. Large arrays are left out."""
    if isinstance(value, dict):
        return {name: _plain(inner) for name, inner in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.nbytes <= _MAX_ARRAY_BYTES and value.dtype.kind in "fiub" else None
    return value
