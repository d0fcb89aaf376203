"""The images of the keyframes that were used most recently."""

from collections import OrderedDict

from ptam_robot.kernels.arrays import Array
from ptam_robot.vision.pyramid import Pyramid

# Points carry their own patches, so images serve only to match new points in. Keeping few bounds the memory.
_MAX_IMAGES = 24

Neighbours = list[tuple[int, Pyramid]]
"""Keyframes with their images, the nearest first."""


class KeyframeImages(OrderedDict[int, Pyramid]):
    """A cache of pyramids by keyframe, which drops the least recently used."""

    def neighbours(self, keyframe: int, nearest: Array, count: int) -> Neighbours:
        """Return the first `count` of the `nearest` other keyframes that still have an image, and mark them as used."""
        neighbours = [(int(k), self[k]) for k in nearest if k != keyframe and k in self][:count]
        for k, _ in neighbours:
            self.move_to_end(k)
        self.move_to_end(keyframe)
        while len(self) > _MAX_IMAGES:
            self.popitem(last=False)
        return neighbours
