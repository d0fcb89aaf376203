"""Shows a run in progress in a browser. Nothing on the page can affect the run or the robot."""

import io
import logging
import socket
import threading
import time
from collections import deque
from contextlib import redirect_stdout
from typing import Any

import cv2
import numpy as np
from typing_extensions import Self

from ptam_robot.estimate import Estimate, FloorPlan
from ptam_robot.floor_plan.plan import PICTURE_SIZE
from ptam_robot.geometry.two_view import homogeneous
from ptam_robot.io.export.grid import grid_image
from ptam_robot.io.pipeline.feed import InputFrame
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.live_plan import LivePlan
from ptam_robot.live.viewer import shapes
from ptam_robot.live.viewer.access import Access
from ptam_robot.map.tables import Snapshot
from ptam_robot.rig import Rig
from ptam_robot.support.errors import InputError
from ptam_robot.support.extras import needing_extra
from ptam_robot.system.system import System

# Drawing competes with the tracker, so the frame is drawn at most this often, and the costlier map more rarely.
_FRAME_REFRESH_S = 0.15
_MAP_REFRESH_S = 1.0
# These bound what is sent to the browser, however large the map and the images are.
_MAX_POINTS = 30_000
_MAX_KEYFRAMES = 400
_IMAGE_WIDTH_PX = 480
# The frame rate is averaged over this many frames, so that its figure is steady enough to read.
_RATE_WINDOW_FRAMES = 30
# The plan lies just beneath the floor's points, and its free floor is darker than the page.
_PLAN_DEPTH_M = 0.02
_FREE_GREY = 215
_LINE_COLOURS = {"keyframes": (90, 120, 200), "path": (220, 20, 60), "camera": (0, 0, 0), "uncertainty": (240, 140, 0)}


class BrowserView:
    """A `Watcher` that serves a page at `address`, which is HOST:PORT or one of the two. A context manager.

    The tracker only leaves its latest frame here, and a thread draws it while a browser is connected.
    """

    def __init__(self, address: str) -> None:
        with needing_extra("viewer", "--view"):
            import viser

        host, port = _host_and_port(address)
        access = Access(host)
        with redirect_stdout(io.StringIO()), access.guarding_viser():  # viser's banner would land among the poses.
            self._server = viser.ViserServer(host, port, "ptam-robot", verbose=False)
        self.url = f"http://{host}:{self._server.get_port()}/{access.secret}/"
        self._server.gui.configure_theme(show_share_button=False, show_logo=False, control_width="large")
        self._status = self._server.gui.add_markdown("Waiting for the first frame.")
        self._image = self._server.gui.add_image(np.zeros((3, 4, 3), np.uint8), format="jpeg", jpeg_quality=70)
        self._follow = self._server.gui.add_checkbox("Follow", True)
        self._latest: tuple[System, Array, Estimate] | None = None
        self._arrivals: deque[float] = deque(maxlen=_RATE_WINDOW_FRAMES)
        self._drawn_world: Snapshot | None = None
        self._drawn_segment = 0
        self._map_drawn_s = 0.0
        self._plan = LivePlan(PICTURE_SIZE)
        self._free_m2: float | None = None
        self._scene_depth = 1.0
        self._point_count = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="viewer", daemon=True)
        self._thread.start()

    def __call__(self, system: System, frame: InputFrame, estimate: Estimate) -> None:
        self._latest = system, frame.image, estimate
        self._arrivals.append(time.monotonic())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        with redirect_stdout(io.StringIO()):
            self._server.stop()

    def _work(self) -> None:
        drawn = None
        try:
            while not self._closing.wait(_FRAME_REFRESH_S):
                if (latest := self._latest) and self._server.get_clients():
                    system, image, estimate = latest
                    self._draw_map(system, estimate)
                    if plan := self._plan.renewed(system, self._drawn_segment):
                        self._draw_plan(plan)
                    if latest is not drawn:
                        drawn = latest
                        self._draw_frame(system, image, estimate)
        except Exception as error:  # A failure to draw must not end the run.
            logging.getLogger("ptam_robot").warning("the viewer has stopped: %r", error)

    def _draw_map(self, system: System, estimate: Estimate) -> None:
        """Draw the segment that the camera is in, or was last in, if it has changed and a refresh is due."""
        world, rig = system.snapshot(), system.rig
        segment = self._drawn_segment if estimate.T_world_camera is None else estimate.segment
        unchanged = world is self._drawn_world and segment == self._drawn_segment
        if unchanged or not world.keyframes or time.monotonic() - self._map_drawn_s < _MAP_REFRESH_S:
            return
        is_first = self._drawn_world is None
        self._drawn_world, self._drawn_segment, self._map_drawn_s = world, segment, time.monotonic()
        depth = self._scene_depth = shapes.scene_depth(world)
        up = shapes.up_direction(bool(rig.mount))
        if is_first:
            self._server.scene.set_up_direction(tuple(up))
        cloud, colours = shapes.coloured_cloud(world, segment, up, _MAX_POINTS)
        self._server.scene.add_point_cloud("/map", cloud, colours, point_size=0.012 * depth, precision="float32")
        poses = shapes.keyframe_poses(world, segment)
        self._point_count = len(world.cloud_ids(segment))
        self._draw_lines("keyframes", shapes.frustums(poses[-_MAX_KEYFRAMES:], rig.camera, 0.04 * depth))
        self._draw_lines("path", shapes.polyline(poses[:, :3, 3]), 3)

    def _draw_plan(self, plan: FloorPlan) -> None:
        """Lay the plan on the floor, with its unknown cells left clear."""
        grey, known = grid_image(plan)[::-1], plan.cells != FloorPlan.UNKNOWN
        picture = np.dstack([np.minimum(grey, _FREE_GREY)] * 3 + [np.uint8(255) * known])
        size = plan.resolution_m * np.array(grey.shape[::-1])
        centre = np.append(plan.origin + size / 2, -_PLAN_DEPTH_M)
        self._server.scene.add_image("/plan", picture, *size.tolist(), format="png", position=centre)
        self._free_m2 = (plan.cells == FloorPlan.FREE).sum() * plan.resolution_m**2

    def _draw_frame(self, system: System, image: Array, estimate: Estimate) -> None:
        """Show the status and the image and, if the frame has a pose, the camera and the filter's uncertainty."""
        rig, pose = system.refined_rig(), estimate.T_world_camera
        self._status.content = self._status_text(system, estimate)
        self._image.image = _with_matches(image, estimate, rig)
        if pose is None or estimate.covariance is None:
            return
        self._draw_lines("camera", shapes.frustums(pose[None], rig.camera, 0.12 * self._scene_depth), 3)
        if estimate.reading:
            centres, covariances = shapes.landmark_uncertainties(estimate.reading, pose)
            centres = np.vstack([centres, pose[:3, 3]])
            covariances = np.vstack([covariances, estimate.covariance[None, :3, :3]])
            self._draw_lines("uncertainty", shapes.ellipsoids(centres, covariances))
        if self._follow.value:
            self._follow_camera(pose, shapes.up_direction(bool(rig.mount)))

    def _status_text(self, system: System, estimate: Estimate) -> str:
        times = list(self._arrivals)
        rate = (len(times) - 1) / max(times[-1] - times[0], 1e-6) if times else 0
        source, sigma = system.snapshot().scale_source(estimate.segment), estimate.scale_sigma
        return (
            f"**{estimate.state}** {estimate.reason}\n\n{rate:.0f} frames a second, {estimate.track_ms:.1f} ms each\n\n"
            f"{estimate.matches} matches, {len(system.snapshot().keyframes)} keyframes, {self._point_count} points\n\n"
            + ("" if self._free_m2 is None else f"{self._free_m2:.1f} m² of free floor\n\n")
            + (f"in metres, from {source}, to within {sigma:.1%}" if source and sigma else "scale unknown")
            + "".join(f"\n\n**Warning** ({finding.kind}): {finding.message}" for finding in system.findings.all)
        )

    def _follow_camera(self, T_world_camera: Array, up: Array) -> None:
        """Put every browser's viewpoint above and behind the camera."""
        position, ahead = T_world_camera[:3, 3], T_world_camera[:3, 2]
        for client in self._server.get_clients().values():
            with client.atomic():
                client.camera.position = position + self._scene_depth * (1.6 * up - 1.8 * ahead)
                client.camera.look_at = position + 0.6 * self._scene_depth * ahead
                client.camera.up_direction = up

    def _draw_lines(self, name: str, segments: Array, width_px: float = 1.5) -> None:
        style: dict[str, Any] = {"thickness": width_px, "thickness_units": "screen"}
        self._server.scene.add_line_segments(f"/{name}", segments, _LINE_COLOURS[name], **style)


def _with_matches(image: Array, estimate: Estimate, rig: Rig) -> Array:
    """Return the image in RGB at the page's width, with a green dot on each match."""
    zoom = _IMAGE_WIDTH_PX / image.shape[1]
    picture = cv2.cvtColor(cv2.resize(image, None, fx=zoom, fy=zoom), cv2.COLOR_GRAY2RGB)
    if estimate._rays is not None and len(estimate._rays):
        u, v = np.nan_to_num(zoom * rig.camera.project(homogeneous(estimate._rays))).astype(int).T[:, :, None, None]
        dot = np.arange(-2, 3)
        picture[(v + dot[:, None]).clip(0, len(picture) - 1), (u + dot).clip(0, picture.shape[1] - 1)] = 0, 255, 0
    return picture


def _host_and_port(address: str) -> tuple[str, int]:
    """Split and check the address. Given a host that it cannot bind, viser would try port after port for ever."""
    host, _, port = address.rpartition(":") if ":" in address or address.isdecimal() else (address, "", "8080")
    if not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"--view-address {address}: no port; write HOST:PORT")
    host = host or "127.0.0.1"
    try:
        socket.create_server((host, 0)).close()
    except (OSError, UnicodeError):
        raise InputError(
            f"--view-address {address}: this is no address of this machine; use 127.0.0.1 or 0.0.0.0"
        ) from None
    return host, int(port)
