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
_TRUNCATION_VOXELS = 3.0
_MAX_PIXEL_VOXELS = 3
# A surface must have shown in this many views, which leaves out most of someone who walks by.
_MIN_VIEWS = 2


def dense_file(world: Snapshot, views: Sequence[DepthView], voxel_m: float, suffix: str, mesh: bool) -> bytes:
    """Return the file of the surfaces that these views show, in the format that `suffix` names."""
    with needing_extra("open3d", "This format, through Open3D,"):
        import open3d

    # Open3D's type stubs do not match its tensor classes.
    tensors: Any = open3d.t.geometry
    core: Any = open3d.core
    types, (height, width) = core.float32, DEPTH_VIEW_SHAPE
    field = tensors.VoxelBlockGrid(("tsdf", "weight", "color"), (types,) * 3, (1, 1, 3), voxel_m, 8, 2000)
    for view in views:
        depth = tensors.Image(view.metres.astype(np.float32))
        colour = tensors.Image(np.dstack([view.grey] * 3).astype(np.float32) / 255)
        K = np.array([[view.focal_px, 0, (width - 1) / 2], [0, view.focal_px, (height - 1) / 2], [0, 0, 1]])
        reach_m = _MAX_PIXEL_VOXELS * voxel_m * view.focal_px
        # Open3D refuses a view that has no depth at every fourth pixel.
        if ((view.metres > 0) & (view.metres < reach_m))[::4, ::4].any():
            seen = core.Tensor(K), core.Tensor(view.pose.pose_in(world)), 1.0, reach_m, _TRUNCATION_VOXELS
            field.integrate(field.compute_unique_block_coordinates(depth, *seen), depth, colour, *seen)
    if field.hashmap().size() == 0:
        surface: Any = open3d.geometry.PointCloud()
    elif mesh:
        surface = field.extract_triangle_mesh(_MIN_VIEWS - 0.5).to_legacy().compute_triangle_normals()
    else:
        surface = field.extract_point_cloud(_MIN_VIEWS - 0.5).to_legacy()
    if surface.is_empty():
        raise InputError("the depth shows no surface at this resolution; give a coarser --resolution")
    return file_contents(open3d.io.write_triangle_mesh if mesh else open3d.io.write_point_cloud, surface, suffix)
