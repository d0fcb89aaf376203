"""The simulator in real time: a Pioneer on a socket or a pseudo-terminal, and its camera as MJPEG on loopback."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

import cv2
import numpy as np
from typing_extensions import Self

from ptam_robot.estimate import Trajectory
from ptam_robot.geometry.poses import planar_pose
from ptam_robot.kernels.arrays import Array
from ptam_robot.live.pioneer.protocol import Unframer
from ptam_robot.simulation.controller import Chassis, Controller
from ptam_robot.simulation.simulator import Simulator
from ptam_robot.simulation.wires import SocketWire, TerminalWire

# The chassis moves in ticks of this length. A status goes out every 100 ms, as from a real Pioneer.
_TICK_S = 0.01
_TICKS_PER_STATUS = 10
# The stream is compressed only lightly, so that its artefacts hardly disturb tracking.
_JPEG_QUALITY = 92
# The time that a frame takes to render is predicted by a running mean, in which the latest frame has this weight.
_RENDER_TIME_WEIGHT = 0.3
# The camera's server checks this often whether to shut down, so that closing is prompt.
_SERVER_POLL_S = 0.05
# A client of the camera that stalls for this long is dropped.
_CLIENT_TIMEOUT_S = 5


class Emulator:
    """Runs a robot on `wire` and a camera at `camera_url`, in threads that end when its `with` block does.

    The robot obeys its client. Once `follow_route` is set, it drives the scene's route instead, as if by joystick.
    """

    def __init__(
        self, simulator: Simulator, wire: SocketWire | TerminalWire, subclass: str = "p3dx", camera_port: int = 0
    ) -> None:
        assert simulator.rig.mount is not None and simulator.rig.fps
        self._simulator = simulator
        self._T_robot_camera = simulator.rig.mount.T_robot_camera
        self._period_s = 1 / simulator.rig.fps
        self.wire = wire
        self.chassis = Chassis(simulator.boxes)
        self.controller = Controller(self.chassis, subclass)

        self.follow_route = threading.Event()  # The caller sets this to begin the route.
        self.route_finished = threading.Event()  # This is set when the route has ended.
        self.camera_connected = threading.Event()  # This is set when a client connects to the camera.
        self._closing = threading.Event()

        # Tests inject faults through these: a pulled cable, a stalled camera, damage to the bytes that are sent, an
        # adapter that passes them on only every so often, and a change to the camera's frames.
        self.plugged = True
        self.streaming = True
        self.garble: Callable[[bytes], bytes] = bytes
        self.lump_s = 0.0
        self.spoil: Callable[[Array], Array] = np.asarray

        self._path: list[tuple[float, ...]] = []  # the time, x, y and yaw of every tick
        self._route_s = 0.0
        self._clock_offset = time.time() - time.monotonic()
        self._server = _stream_server(self._jpegs, camera_port)
        self.camera_url = f"http://127.0.0.1:{self._server.server_port}/camera.mjpg"
        self._threads = [
            threading.Thread(target=self._run, daemon=True),
            threading.Thread(target=lambda: self._server.serve_forever(_SERVER_POLL_S), daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    def truth(self) -> Trajectory:
        """Return the camera's true poses so far, with timestamps on the wall clock."""
        path = np.reshape(self._path[:], (-1, 4))
        poses = np.reshape([planar_pose(*pose) for pose in path[:, 1:]], (-1, 4, 4))
        return Trajectory(path[:, 0] + self._clock_offset, poses @ self._T_robot_camera)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        self._server.shutdown()
        for thread in self._threads:
            thread.join()
        self._server.server_close()
        self.wire.close()

    def _run(self) -> None:
        """At every tick, obey the client's packets, move the chassis, and send any replies and status."""
        unframer = Unframer()
        began = flushed_s = time.monotonic()
        unsent = b""
        for tick in count():
            now = began + tick * _TICK_S
            if self._closing.wait(now - time.monotonic()):
                return
            received = self.wire.read()
            packets = unframer.feed(received if self.plugged else b"", now)
            reply = b"".join(self.controller.take(payload, now) for _, payload in packets)
            self.chassis.step(self._next_velocity(now), _TICK_S, self.controller.braking)
            self._path.append((now, *self.chassis.pose))
            if self.controller.is_open and tick % _TICKS_PER_STATUS == 0:
                reply += self.controller.status()
            unsent += self.garble(reply) if self.plugged else b""
            if now - flushed_s >= self.lump_s:
                self.wire.write(unsent)
                unsent, flushed_s = b"", now

    def _next_velocity(self, now: float) -> Array:
        """Return the speed and turn rate for this tick: the client's, or those of the route, which then advances."""
        if not self.follow_route.is_set():
            return self.controller.wanted(now)
        self._route_s += _TICK_S
        if self._route_s > self._simulator.drive.duration_s:
            self.route_finished.set()
        return np.array(self._simulator.drive.velocity(self._route_s))

    def _jpegs(self) -> Iterator[bytes]:
        """Yield the camera's frames in real time.

        Each is rendered from the pose predicted for the moment when it is sent, so that rendering adds no latency. One
        that the machine has delayed by a further period is dropped, since it would show an older pose.
        """
        self.camera_connected.set()
        render_s = 0.0
        for frame in count():
            began = time.monotonic()
            speed, turn_rate = self.chassis.velocity
            wait_s = max(self._period_s, render_s)
            pose = planar_pose(*self.chassis.pose) @ planar_pose(speed * wait_s, 0, turn_rate * wait_s)
            image = self.spoil(self._simulator.view(pose @ self._T_robot_camera, self._route_s, frame))
            jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])[1].tobytes()
            render_s += _RENDER_TIME_WEIGHT * (time.monotonic() - began - render_s)
            if self._closing.wait(began + wait_s - time.monotonic()):
                return
            if self.streaming and time.monotonic() < began + wait_s + max(self._period_s, render_s):
                yield jpeg


def _stream_server(jpegs: Callable[[], Iterator[bytes]], port: int) -> ThreadingHTTPServer:
    """Return a loopback server that streams a fresh `jpegs()` to each client as MJPEG. Port 0 takes a free one."""

    class Handler(BaseHTTPRequestHandler):
        timeout = _CLIENT_TIMEOUT_S
        disable_nagle_algorithm = True

        def do_GET(self) -> None:
            with suppress(OSError):  # The client has left.
                self.send_response(200)
                self.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
                self.end_headers()
                for jpeg in jpegs():
                    self.wfile.write(
                        b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%b\r\n" % (len(jpeg), jpeg)
                    )

        def log_message(self, format: str, *args: object) -> None:
            pass

    return ThreadingHTTPServer(("127.0.0.1", port), Handler)
