"""Shows a saved map in an Open3D window."""

from pathlib import Path
from typing import Any

import numpy as np

from ptam_robot.io.export.overview import without_outliers
from ptam_robot.io.images import write_image
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.viewer import shapes
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra

# A larger map is thinned to this size, so that the window stays responsive.
_MAX_POINTS = 2_000_000
# A sample of this size is enough to find the extent of the map.
_MAX_FRAMING_POINTS = 50_000
_KEYFRAME_COLOUR = (0.35, 0.47, 0.78)
_PATH_COLOUR = (0.86, 0.08, 0.24)


def show_map(title: str, world: Snapshot, segment: int, rig: Rig, screenshot: Path | None) -> None:
    """Show one segment of the map until the window is closed. With a `screenshot`, save a picture and return."""
    with needing_extra("open3d", "The desktop viewer"):
        import open3d

    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    window = open3d.visualization.Visualizer()
    if not window.create_window(title, 1280, 800):
        raise InputError("no window opens here; run it on a desktop, or under xvfb-run with --screenshot FILE")
    try:
        up = shapes.up_direction(bool(rig.mount))
        poses = shapes.keyframe_poses(world, segment)
        cloud, colours = shapes.coloured_cloud(world, segment, up, _MAX_POINTS)
        _add_points(window, cloud, colours, poses[:, :3, 3])
        _add_lines(window, shapes.frustums(poses, rig.camera, 0.04 * shapes.scene_depth(world)), _KEYFRAME_COLOUR)
        _add_lines(window, shapes.polyline(poses[:, :3, 3]), _PATH_COLOUR)
        window.get_render_option().point_size = 2.5
        view = window.get_view_control()
        view.set_front(1.3 * up - poses[0, :3, 2])
        view.set_up(up)
        view.set_zoom(0.55)
        if screenshot:
            window.poll_events()
            rgb = 255 * np.asarray(window.capture_screen_float_buffer(True))
            write_image(screenshot, rgb[:, :, ::-1].astype(np.uint8))
        else:
            window.run()
    finally:
        window.destroy_window()


def _add_points(window: Any, cloud: Array, colours: Array, path: Array) -> None:
    """Add the cloud to the window, and frame the view on the camera's `path` and on the cloud without its outliers."""
    import open3d

    vectors = open3d.utility.Vector3dVector
    points = open3d.geometry.PointCloud(vectors(cloud))
    points.colors = vectors(colours / 255)
    framing = open3d.geometry.PointCloud(vectors(np.vstack([without_outliers(cloud, _MAX_FRAMING_POINTS), path])))
    window.add_geometry(framing)  # Adding a geometry frames the view on it, unless the second argument is False.
    window.remove_geometry(framing, False)
    window.add_geometry(points, False)


def _add_lines(window: Any, segments: Array, colour: tuple[float, float, float]) -> None:
    import open3d

    ends = open3d.utility.Vector2iVector(np.arange(2 * len(segments), dtype=np.int32).reshape(-1, 2))
    lines = open3d.geometry.LineSet(open3d.utility.Vector3dVector(segments.reshape(-1, 3)), ends)
    window.add_geometry(lines.paint_uniform_color(colour), False)
