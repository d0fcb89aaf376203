"""Point cloud files, filtered and written by Open3D."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra

# A point is an outlier if its mean distance to this many neighbours exceeds the cloud's average by this many standard
# deviations. A tighter bound would also thin out the surfaces that have few points.
_NEIGHBOUR_POINTS = 12
_OUTLIER_SIGMAS = 2.0


def cleaned_cloud(cloud: Array, suffix: str) -> tuple[bytes, int]:
    """Remove the outliers from an (N, 3) cloud, and return its file's bytes and the number of points that are left.

    `suffix` names the format, such as `ply` or `pcd`.
    """
    with needing_extra("open3d", "This format, through Open3D,"):
        import open3d
    points = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(cloud))
    points = points.remove_statistical_outlier(_NEIGHBOUR_POINTS, _OUTLIER_SIGMAS)[0]
    return file_contents(open3d.io.write_point_cloud, points, suffix), len(points.points)


def file_contents(write: Callable[[Path, Any], bool], geometry: Any, suffix: str) -> bytes:
    """Return what one of Open3D's functions writes, since they write only to a file of that format's name."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"geometry.{suffix}")
        if not write(file, geometry):
            raise InputError(f"{file}: Open3D could not write it; check the free space there")
        return file.read_bytes()
