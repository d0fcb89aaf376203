"""The checks that every frame goes through. To add one, write its file and list it here."""

from ptam_robot.system.checks.base import FrameCheck
from ptam_robot.system.checks.depth_stream import DepthStreamCheck
from ptam_robot.system.checks.frozen_image import FrozenImageCheck
from ptam_robot.system.checks.stereo_order import StereoOrderCheck

CHECKS: list[type[FrameCheck]] = [StereoOrderCheck, DepthStreamCheck, FrozenImageCheck]
