"""Point clouds, through Open3D."""

import tempfile
from pathlib import Path

from ptam_robot.kernels.arrays import Array
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra

_NEIGHBOURS, _DEVIATIONS = 12, 2.0


def cleaned_cloud(cloud: Array, suffix: str) -> tuple[bytes, int]:
    """The file's bytes without the points that lie unusually far from their neighbours, and how many are left."""
    with needing_extra("open3d", "This format, through Open3D,"):
        import open3d
    points = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(cloud))
    points = points.remove_statistical_outlier(_NEIGHBOURS, _DEVIATIONS)[0]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"cloud.{suffix}")
        if not open3d.io.write_point_cloud(file, points):
            raise InputError(f"{file}: Open3D could not write it; check the free space there")
        return file.read_bytes(), len(points.points)
