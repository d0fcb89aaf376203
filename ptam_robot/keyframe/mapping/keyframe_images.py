"""The images of the keyframes that were used most recently."""

from collections import OrderedDict

from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.vision.pyramid import Pyramid

# Points carry their own patches, so images serve only to match new points in. Keeping few bounds the memory.
_MAX_IMAGES = 24

Neighbours = list[tuple[int, Pyramid]]
"""Keyframes with their images, the nearest first."""


class KeyframeImages(OrderedDict[int, Pyramid]):
    """A cache of pyramids by keyframe, which drops the least recently used."""

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self._draft = draft

    def image(self, keyframe: int) -> Pyramid:
        """Return a keyframe's image with the lens that the map now has for it."""
        return self._draft.calibrated.applied_to(self[keyframe]._replace(lens=self._draft.lenses[keyframe]))

    def current(self, neighbours: Neighbours) -> Neighbours:
        """Return the same neighbours after an adjustment, which may have changed their lenses."""
        return [(k, self.image(k)) for k, _ in neighbours]

    def neighbours(self, keyframe: int, nearest: Array, count: int) -> Neighbours:
        """Return the first `count` of the `nearest` other keyframes that still have an image, and mark them as used."""
        neighbours = [(int(k), self.image(k)) for k in [k for k in nearest if k != keyframe and k in self][:count]]
        for k, _ in neighbours:
            self.move_to_end(k)
        self.move_to_end(keyframe)
        while len(self) > _MAX_IMAGES:
            self.popitem(last=False)
        return neighbours
