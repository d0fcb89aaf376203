"""A Pioneer 3-DX with a forward camera, driven through a scene."""

import math
from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from ptam_robot.geometry.camera import Camera
from ptam_robot.kernels.arrays import Array
from ptam_robot.rig import Depth, Mount, Rig, Stereo
from ptam_robot.simulation.drive import Drive
from ptam_robot.simulation.inertial import IMU, measure_imu, true_samples
from ptam_robot.simulation.renderer import Renderer
from ptam_robot.simulation.scenes import SCENES, TEXTURE_COUNT, Scene, mirrored
from ptam_robot.simulation.structured_light import UNITS_PER_METRE, measure_depth
from ptam_robot.simulation.textures import make_textures
from ptam_robot.support.errors import InputError

# The default camera is 65° wide with some barrel distortion. It is 0.45 m above the floor and looks 8° down.
_FPS = 20.0
_FOCAL_PX = round(320 / math.tan(math.radians(65 / 2)), 2)
_CAMERA = Camera("radtan", (640, 480), (_FOCAL_PX, _FOCAL_PX, 321.5, 238.0), (-0.12, 0.03, 0.0004, -0.0003))
_MOUNT = Mount((0.12, 0.0, 0.45), (0.0, 8.0, 0.0))
_BASELINE_M = 0.12
# These are the standard deviations of the lens's blur and of the sensor's noise.
_BLUR_SIGMA_PX = 0.6
_NOISE_SIGMA_GREYS = 2.0
# The logarithm of the exposure is the sum of a slow and a fast sine wave, so that matching meets a changing gain.
_EXPOSURE_PERIODS_S = [9.0, 2.3]
_EXPOSURE_AMPLITUDES = [0.2, 0.06]
# Each of these has its own stream of random numbers, so that adding a sensor changes nothing else.
_WORLD, _IMAGES, _WHEELS, _GYRO, _DEPTH, _IMU = range(6)


def find_scene(scene: str) -> Callable[[np.random.Generator], Scene]:
    """Return the function that builds the scene of this name, or raise `InputError`."""
    if scene not in SCENES:
        raise InputError(f"unknown scene {scene!r}; use one of {', '.join(SCENES)}")
    return SCENES[scene]


class Simulator:
    """Gives the images, samples and true poses of a drive through a scene.

    They all follow from the arguments alone, so frames may be asked for in any order. `stereo` is the right camera, or
    True for a copy of the left one beside it. With `depth`, the rig has a depth camera that is registered to the left.
    With `imu`, it has the IMU whose samples the method `imu` gives.
    """

    def __init__(
        self,
        scene: str | Scene,
        seed: int = 0,
        stereo: Stereo | bool = False,
        camera: Camera = _CAMERA,
        fps: float = _FPS,
        depth: bool = False,
        imu: bool = False,
    ) -> None:
        self._seed = seed
        rng = self._random(_WORLD)
        self._scene = find_scene(scene)(rng) if isinstance(scene, str) else scene
        self.boxes = self._scene.boxes[:, :2]  # (N, 2, 3) lowest and highest corners of the fixed boxes
        self.drive = Drive(self._scene.route, rng, self._scene.steady)
        textures = make_textures(rng, TEXTURE_COUNT, self._scene.contrasts)
        self._renderer = Renderer(camera, textures)
        self._right_renderer = Renderer(stereo.camera, textures) if isinstance(stereo, Stereo) else self._renderer
        self._exposure_phases = rng.uniform(0, 2 * np.pi, 2)
        self.rig = Rig(camera, _MOUNT, fps=fps, depth=Depth(units_per_metre=UNITS_PER_METRE) if depth else None)
        if imu:
            self.rig = replace(self.rig, imu=IMU)
        if stereo:
            self.rig = replace(self.rig, stereo=Stereo(camera, (_BASELINE_M, 0.0, 0.0)) if stereo is True else stereo)
        self.timestamps = np.arange(int(self.drive.duration_s * fps) + 1) / fps

    def T_world_camera(self, frame: int) -> Array:
        """Return the true pose of the left camera at the frame with this index."""
        return self.drive.T_world_robot(self.timestamps[frame]) @ _MOUNT.T_robot_camera

    def image(self, frame: int, right: bool = False) -> Array:
        """Render the left or the `right` image of the frame with this index."""
        return self.view(self.T_world_camera(frame), self.timestamps[frame], frame, right)

    def view(self, pose: Array, time: float, frame: int, right: bool = False) -> Array:
        """Render an image with the left camera at any `pose`. `time` sets the scene's state, and `frame` the noise."""
        scene = self._scene
        if right:
            assert self.rig.stereo is not None
            pose = pose @ self.rig.stereo.T_left_right
        renderer = self._right_renderer if right else self._renderer
        boxes = scene.boxes_at(time)
        sharp = renderer.render(pose, boxes)
        if scene.gloss:
            sharp += scene.gloss * (renderer.render(pose, mirrored(boxes)) - sharp)
        light = cv2.GaussianBlur(sharp.astype(np.float32), (5, 5), _BLUR_SIGMA_PX)
        noise = self._random(_IMAGES, frame, right).standard_normal(light.shape, np.float32)
        return np.clip(self._exposure(time) * light + _NOISE_SIGMA_GREYS * noise + 0.5, 0, 255).astype(np.uint8)

    def depth_image(self, frame: int) -> Array:
        """Render the depth of the frame with this index, as uint16 millimetres with zero for a hole."""
        return self.depth_view(self.T_world_camera(frame), self.timestamps[frame], frame)

    def depth_view(self, pose: Array, time: float, frame: int) -> Array:
        """Render the depth at any pose, as `view` does the image. It has its own light, so darkness is no matter."""
        rho, cosine = self._renderer.surfaces(pose, self._scene.boxes_at(time))
        return measure_depth(rho, cosine, self._random(_DEPTH, frame))

    def odometry(self) -> Array:
        """Return the wheels' samples for the whole drive, as rows of time, x, y and yaw."""
        return self.drive.odometry(self._random(_WHEELS))

    def gyro(self) -> Array:
        """Return the gyro's samples for the whole drive, as rows of time and three rates."""
        return self.drive.gyro(self._random(_GYRO))

    def imu(self, exact: bool = False) -> Array:
        """Return the IMU's samples for the whole drive, as rows of time, three rates and three accelerations.

        With `exact`, they have no noise, bias or error of gain.
        """
        samples = true_samples(self.drive, _MOUNT.T_robot_camera)
        return samples if exact else measure_imu(samples, self._random(_IMU))

    def _exposure(self, time: float) -> float:
        """Return the gain on the scene's brightness, which is zero while the scene is dark."""
        if self._scene.dark_s[0] <= time < self._scene.dark_s[1]:
            return 0.0
        waves = np.sin(2 * np.pi * time / np.array(_EXPOSURE_PERIODS_S) + self._exposure_phases)
        return float(np.exp(waves @ _EXPOSURE_AMPLITUDES))

    def _random(self, *stream: int) -> np.random.Generator:
        """Return a fresh generator that depends only on the seed and on the numbers that name the `stream`."""
        return np.random.default_rng([self._seed, *stream])
