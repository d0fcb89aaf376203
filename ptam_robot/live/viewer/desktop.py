"""A saved map in an Open3D window."""

from pathlib import Path

import numpy as np

from ptam_robot.io.export.overview import without_outliers
from ptam_robot.io.images import write_image
from ptam_robot.live.viewer import shapes
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra


def show_map(title: str, world: Snapshot, rig: Rig, screenshot: Path | None) -> None:
    """Until the window is closed; or with a `screenshot`, only for as long as that takes."""
    with needing_extra("open3d", "The desktop viewer"):
        import open3d

    open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
    window, vectors = open3d.visualization.Visualizer(), open3d.utility.Vector3dVector
    if not window.create_window(title, 1280, 800):
        raise InputError("no window opens here; run it on a desktop, or under xvfb-run with --screenshot FILE")
    try:
        up, poses = shapes.up_of(bool(rig.mount)), shapes.keyframe_poses(world, world.largest_segment)
        cloud, colours = shapes.coloured_cloud(world, world.largest_segment, up, 2_000_000)
        points = open3d.geometry.PointCloud(vectors(cloud))
        points.colors = vectors(colours / 255)
        bulk = open3d.geometry.PointCloud(vectors(np.vstack([without_outliers(cloud, 50_000), poses[:, :3, 3]])))
        window.add_geometry(bulk)  # only to frame the view
        window.remove_geometry(bulk, False)
        window.add_geometry(points, False)
        keyframes = shapes.frustums(poses, rig.camera, 0.04 * shapes.scene_depth(world))
        for segments, colour in (
            (keyframes, (0.35, 0.47, 0.78)),
            (shapes.polyline(poses[:, :3, 3]), (0.86, 0.08, 0.24)),
        ):
            ends = open3d.utility.Vector2iVector(np.arange(2 * len(segments), dtype=np.int32).reshape(-1, 2))
            window.add_geometry(
                open3d.geometry.LineSet(vectors(segments.reshape(-1, 3)), ends).paint_uniform_color(colour), False
            )
        window.get_render_option().point_size = 2.5
        view = window.get_view_control()
        view.set_front(1.3 * up - poses[0, :3, 2])
        view.set_up(up)
        view.set_zoom(0.55)
        if screenshot:
            window.poll_events()
            write_image(
                screenshot, (255 * np.asarray(window.capture_screen_float_buffer(True)))[:, :, ::-1].astype(np.uint8)
            )
        else:
            window.run()
    finally:
        window.destroy_window()
