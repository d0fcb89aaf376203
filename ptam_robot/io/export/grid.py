"""A floor plan in the form that ROS's map server loads."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import yaml

from ptam_robot.estimate import FloorPlan
from ptam_robot.floor_plan.sparse_plan import SparsePlan
from ptam_robot.kernels.arrays import Array

# These are the cells' grey values. The map server takes (255 - value) / 255 as the probability of occupancy, and the
# two thresholds sort the three values into their classes.
OCCUPIED = 0
UNKNOWN = 205
FREE = 254
_OCCUPIED_PROBABILITY = 0.65
_FREE_PROBABILITY = 0.196


def grid_image(plan: FloorPlan) -> Array:
    """Return the plan's grey image, whose first row has the largest y."""
    return _grey(plan.cells)


def grid_files(plan: SparsePlan, image_name: str) -> list[Iterable[bytes]]:
    """Return the contents, in pieces, of the plan's .pgm and of the .yaml that refers to it as `image_name`."""
    origin = [round(value, 6) for value in (*plan.origin, 0.0)]
    values = {"image": image_name, "mode": "trinary", "resolution": plan.resolution_m, "origin": origin}
    values |= {"negate": 0, "occupied_thresh": _OCCUPIED_PROBABILITY, "free_thresh": _FREE_PROBABILITY}
    description = yaml.safe_dump(values, sort_keys=False, default_flow_style=None, allow_unicode=True)
    # A large site's image is mostly unknown, and is never whole in memory.
    header = f"P5\n{plan.shape[1]} {plan.shape[0]}\n255\n".encode()
    return [chain([header], (_grey(band).tobytes() for band in plan.bands_from_top())), [description.encode()]]


def _grey(cells: Array) -> Array:
    classes = [cells[::-1] == FloorPlan.OCCUPIED, cells[::-1] == FloorPlan.FREE]
    return np.select(classes, [np.uint8(OCCUPIED), np.uint8(FREE)], np.uint8(UNKNOWN))
