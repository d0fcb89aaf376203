"""Reads the lens of a topic of images from its CameraInfo (REP 104), and tells whether the images are rectified."""

import re
from typing import NamedTuple

from ptam_robot.io.recordings.ros.messages import Message, raw_topic
from ptam_robot.io.rigs.calibration import Calibration
from ptam_robot.io.rigs.lens_conventions import cropped_and_binned, looks_like_fisheye, model_named, read_lens
from ptam_robot.io.rigs.plausibility import centre_offset
from ptam_robot.io.rigs.sections import parse_numbers
from ptam_robot.kernels.arrays import Array

# K's centre does not fit an image if it is this far from the middle, as a share of the image, and this many times as
# far as P's is.
_MIN_UNFIT_OFFSET_SHARE = 0.08
_MIN_UNFIT_OFFSET_RATIO = 2
# K belongs to a larger sensor if its centre lies beyond P's both ways, and its focal length is longer by this ratio.
_MIN_LARGER_SENSOR_RATIO = 1.15
_OWN_LENS = "give the lens in a rig file"


class Stream(NamedTuple):
    """What is known of one topic of images."""

    topic: str
    frame: str
    info: Message | None  # its CameraInfo

    def matrix(self, letter: str) -> Array:
        """Return the CameraInfo's K, D, R or P as a flat array. ROS 1 names them in capitals, and ROS 2 does not."""
        return parse_numbers(list(getattr(self.info, letter if hasattr(self.info, letter) else letter.lower())), letter)

    def is_rectified(self) -> bool:
        """Return whether the images are rectified: by the topic's name, or because only P can describe them."""
        if self._is_named_rectified() or self.info is None:
            return self._is_named_rectified()
        K, P = self.matrix("K"), self.matrix("P")
        is_larger = K[0] > _MIN_LARGER_SENSOR_RATIO * P[0] and K[2] > P[2] and K[5] > P[6]
        # kitti2bag writes KITTI's rectified images as image_raw, beside the K and D of the raw ones.
        is_kitti = self.topic.lstrip("/").startswith("kitti/camera_")
        return bool(P[0] > 0 and (not K[0] > 0 or is_kitti or (is_larger and self._only_p_fits())))

    def lens(self, is_rectified: bool | None = None) -> Calibration:
        """Return the `camera` section, or nothing if there is no CameraInfo or the camera was never calibrated.

        A right camera is told whether it `is_rectified` as the left one is.
        """
        if (info := self.info) is None:
            return Calibration()
        is_rectified = self.is_rectified() if is_rectified is None else is_rectified
        letter = "P" if is_rectified and self.matrix("P")[0] > 0 else "K"
        if not (matrix := self.matrix(letter))[0] > 0:
            return Calibration()
        size, D = [info.width, info.height], self.matrix("D")
        lens = read_lens("none" if is_rectified else self._model(), matrix, D, size)
        roi = [int(getattr(info.roi, name)) for name in ("x_offset", "y_offset", "width", "height")]
        section = cropped_and_binned(lens.values["camera"], roi, [int(info.binning_x), int(info.binning_y)])
        lens = lens.adding({"camera": section}, self._assumptions(is_rectified)).naming(self.topic)
        return lens._replace(origin=f"{letter} of the CameraInfo of {self.topic}")

    def _is_named_rectified(self) -> bool:
        # "rect" must begin a word, unlike that in image_color_corrected or image_unrectified.
        return bool(re.search(r"(?<![a-z])(image|img)?(rect|undist)", raw_topic(self.topic).rpartition("/")[2]))

    def _only_p_fits(self) -> bool:
        """Return whether a lens with distortion has its centre far from the image's middle in K, but not in P."""
        assert self.info is not None
        K, P, size = self.matrix("K"), self.matrix("P"), [self.info.width, self.info.height]
        by_k, by_p = centre_offset(K[[0, 4, 2, 5]], size), centre_offset(P[[0, 5, 2, 6]], size)
        is_radtan = model_named(self._model() or "radtan") == "radtan" and bool(self.matrix("D").any())
        return is_radtan and by_k > max(_MIN_UNFIT_OFFSET_SHARE, _MIN_UNFIT_OFFSET_RATIO * by_p)

    def _model(self) -> str:
        """Return the name of the lens model, as read_lens knows it."""
        assert self.info is not None
        if self._is_mislabelled_fisheye():
            return "fisheye"
        # What librealsense calls Ftheta is the FOV model.
        return "fov" if self.info.distortion_model == "Ftheta" else str(self.info.distortion_model)

    def _is_mislabelled_fisheye(self) -> bool:
        """Older drivers of the RealSense T265 call their four fisheye coefficients plumb_bob, and add a zero."""
        assert self.info is not None
        is_plumb_bob = self.info.distortion_model == "plumb_bob"
        return "fisheye" in self.topic and is_plumb_bob and looks_like_fisheye(self.matrix("D"))

    def _assumptions(self, is_rectified: bool) -> dict[str, str]:
        has_both = self.matrix("K")[0] > 0 and self.matrix("P")[0] > 0
        if is_rectified and has_both and not self._is_named_rectified() and self.matrix("D").any():
            cause = "K and P of its CameraInfo disagree, and P fits the image, so the images are taken as rectified"
            return {"camera": f"{cause}; if they are not, {_OWN_LENS}"}
        if is_rectified and "undist" in self.topic and self.matrix("D").any():
            return {"camera": f"by its name it is taken as rectified, so D is left out; if it is not, {_OWN_LENS}"}
        if not is_rectified and has_both and self._only_p_fits():
            cause = "K and P of its CameraInfo disagree, and P fits the image better, but K and D are taken"
            return {"camera": f"{cause}; if the images are rectified, {_OWN_LENS}"}
        if not is_rectified and self._is_mislabelled_fisheye():
            return {
                "camera.model": f"its plumb_bob has a fisheye's coefficients, and is taken as one; if not, {_OWN_LENS}"
            }
        return {}
