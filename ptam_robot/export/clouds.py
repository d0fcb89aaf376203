"""Point clouds, through Open3D."""

import tempfile
from pathlib import Path

from ptam_robot.arrays import Array
from ptam_robot.errors import InputError

_NEIGHBOURS, _DEVIATIONS = 12, 2.0


def cleaned_cloud(cloud: Array, suffix: str) -> tuple[bytes, int]:
    """The file's bytes without the points that lie unusually far from their neighbours, and how many are left."""
    try:
        import open3d
    except (ImportError, OSError) as error:
        raise InputError(
            f"this format needs Open3D, which does not load ({error}); install ptam-robot's extra with "
            "pip install '.[open3d]', and on Debian the packages libgl1, libegl1 and libusb-1.0-0"
        ) from None
    points = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(cloud))
    points = points.remove_statistical_outlier(_NEIGHBOURS, _DEVIATIONS)[0]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"cloud.{suffix}")
        if not open3d.io.write_point_cloud(file, points):
            raise InputError(f"{file}: Open3D could not write it; check the free space there")
        return file.read_bytes(), len(points.points)
