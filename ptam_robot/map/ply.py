"""Write and read `map.ply`, which holds the positions of a map's points."""

from pathlib import Path

import numpy as np

from ptam_robot.kernels.arrays import Array
from ptam_robot.support.files import write_whole


def save_ply(file: Path, cloud: Array) -> None:
    """Write (N, 3) positions as a binary PLY file."""
    properties = "".join(f"property float {axis}\n" for axis in "xyz")
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(cloud)}\n{properties}end_header\n"
    write_whole(file, header.encode() + cloud.astype("<f4").tobytes())


def read_ply(file: Path) -> Array:
    """Return the positions in a file that `save_ply` wrote."""
    return np.frombuffer(file.read_bytes().partition(b"end_header\n")[2], "<f4").reshape(-1, 3).astype(float)
