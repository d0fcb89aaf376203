"""A dense cloud or a mesh, which Open3D fuses from a map's depth views in a signed distance field."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ptam_robot.io.export.clouds import file_contents
from ptam_robot.map.scans import DEPTH_VIEW_SHAPE, DepthView
from ptam_robot.map.tables import Snapshot
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra

# A view shapes the field within this many voxels of its surface, as far away as one of its pixels covers so many.
_TRUNCATION_VOXELS = 3
_MAX_PIXEL_VOXELS = 3


def dense_file(world: Snapshot, views: Sequence[DepthView], voxel_m: float, suffix: str, mesh: bool) -> bytes:
    """Return the file of the surfaces that these views show, in the format that `suffix` names."""
    with needing_extra("open3d", "This format, through Open3D,"):
        import open3d

    integration, (height, width) = open3d.pipelines.integration, DEPTH_VIEW_SHAPE
    volume = integration.ScalableTSDFVolume(
        voxel_m, _TRUNCATION_VOXELS * voxel_m, integration.TSDFVolumeColorType.RGB8, depth_sampling_stride=1
    )
    for view in views:
        images = np.dstack([view.grey] * 3), view.metres.astype(np.float32)
        both = open3d.geometry.RGBDImage.create_from_color_and_depth(
            *map(open3d.geometry.Image, images), 1.0, _MAX_PIXEL_VOXELS * voxel_m * view.focal_px, False
        )
        lens = view.focal_px, view.focal_px, (width - 1) / 2, (height - 1) / 2
        volume.integrate(both, open3d.camera.PinholeCameraIntrinsic(width, height, *lens), view.pose.pose_in(world))
    surface: Any = volume.extract_triangle_mesh().compute_vertex_normals() if mesh else volume.extract_point_cloud()
    if surface.is_empty():
        raise InputError("the depth shows no surface at this resolution; give a coarser --resolution")
    return file_contents(open3d.io.write_triangle_mesh if mesh else open3d.io.write_point_cloud, surface, suffix)
