"""A plot with equal scales on both axes, drawn with OpenCV. Importing matplotlib would take a fifth of a short run."""

import math

import cv2
import numpy as np

from ptam_robot.kernels.arrays import Array

Colour = tuple[int, int, int]  # blue, green, red
BLACK = (0, 0, 0)

_FONT = cv2.FONT_HERSHEY_SIMPLEX
_FONT_SCALE = 0.5
# The data leave this share of the plot free, and ticks are at least this far apart.
_FREE_SHARE = 0.08
_MIN_TICK_STEP_PX = 50
_TICK_PX = 5
# OpenCV takes coordinates with this many binary places, which keeps slow curves smooth.
_FRACTION_BITS = 4


def put_text(image: Array, text: str, x: float, y: float, align: float = 0.5) -> int:
    """Write a text that is centred on the row `y`, and has this share of its width left of `x`. Return that width."""
    (width, height), _ = cv2.getTextSize(text, _FONT, _FONT_SCALE, 1)
    cv2.putText(
        image, text, (round(x - align * width), round(y + height / 2)), _FONT, _FONT_SCALE, BLACK, 1, cv2.LINE_AA
    )
    return width


class Plot:
    """Draws into a box of an image, at the scale that shows all the (N, 2) points `shown`."""

    def __init__(self, image: Array, box: tuple[int, int, int, int], shown: Array) -> None:
        """`box` is left, top, width and height. The labels lie outside it."""
        self._image, self._box = image, box
        left, top, width, height = box
        self._pixels = image[top : top + height, left : left + width]
        low, high = (shown.min(axis=0), shown.max(axis=0)) if len(shown) else np.zeros((2, 2))
        per_px = float(((high - low) / (width, height)).max()) / (1 - _FREE_SHARE)
        # The scale is negative upwards, since rows run down.
        self._scale = np.array([1, -1]) / (per_px if per_px > 1e-12 else 1 / height)
        self._offset = np.array([width, height]) / 2 - self._scale * (low + high) / 2

    def fill_with(self, grey: Array, bottom_left: Array, cell: float, outside: int) -> None:
        """Show a grey image whose square cells have the side `cell`, and fill the rest of the box with `outside`."""
        cell_px = cell * self._scale[0]
        # Small cells are averaged, so that no thin wall falls between two pixels.
        size = [max(round(side * cell_px), 1) for side in grey.shape[::-1]]
        resized = cv2.resize(grey, size, interpolation=cv2.INTER_AREA if cell_px < 1 else cv2.INTER_NEAREST_EXACT)
        left, bottom = self._in_pixels(bottom_left).round()
        shift = np.array([[1, 0, left], [0, 1, bottom - size[1]]])
        self._pixels[:] = cv2.warpAffine(resized, shift, self._box[2:], borderValue=(outside,))[..., None]

    def scatter(self, points: Array, colours: Array, side_px: int) -> None:
        """Draw each point as a small square in its own colour."""
        pixels = np.floor(self._in_pixels(points)).astype(int)
        for corner in np.ndindex(side_px, side_px):
            columns, rows = (pixels + corner).T
            self._pixels[rows, columns] = colours

    def line(self, points: Array, colour: Colour, width_px: int) -> None:
        """Draw a line through the points. Through a single point, that is a dot."""
        pixels = (self._in_pixels(np.vstack([points[:1], points])) * 2**_FRACTION_BITS).round().astype(np.int32)
        cv2.polylines(self._pixels, [pixels], False, colour, width_px, cv2.LINE_AA, _FRACTION_BITS)

    def label(self, title: str, x_name: str, y_name: str) -> None:
        """Draw the frame, the ticks and the names."""
        image, (left, top, width, height) = self._image, self._box
        cv2.rectangle(image, (left - 1, top - 1), (left + width, top + height), BLACK)
        for text, x in self._ticks(0):
            image[top + height : top + height + _TICK_PX, left + x] = BLACK
            put_text(image, text, left + x, top + height + 3 * _TICK_PX)
        for text, y in self._ticks(1):
            image[top + y, left - _TICK_PX : left] = BLACK
            put_text(image, text, left - 2 * _TICK_PX, top + y, align=1)
        put_text(image, title, left + width / 2, top - 3 * _TICK_PX)
        put_text(image, y_name, left, top - 3 * _TICK_PX, align=0)
        put_text(image, x_name, left + width, top + height + 7 * _TICK_PX, align=1)

    def _in_pixels(self, points: Array) -> Array:
        return points * self._scale + self._offset

    def _ticks(self, axis: int) -> list[tuple[str, int]]:
        """Return the text and the pixel of each tick. Their step is 1, 2 or 5 times a power of ten."""
        scale, offset, least = self._scale[axis], self._offset[axis], _MIN_TICK_STEP_PX / self._scale[0]
        power = 10.0 ** math.floor(math.log10(least))
        step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least)
        low, high = sorted((np.array([0, self._box[2 + axis] - 1]) - offset) / scale / step)
        values = (count * step for count in range(math.ceil(low), math.floor(high) + 1))
        return [(f"{value:g}", round(value * scale + offset)) for value in values]
