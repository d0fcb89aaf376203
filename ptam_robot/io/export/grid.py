"""An occupancy grid in the form that ROS's map server loads.

A sparse map has no points on a blank wall, so such a wall is missing from the grid too.
"""

from typing import NamedTuple

import cv2
import numpy as np
import yaml
from scipy.spatial import KDTree

from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Snapshot, positions
from ptam_robot.support.errors import InputError

# These are the cells' grey values. The map server takes (255 - value) / 255 as the probability of occupancy, and the
# two thresholds sort the three values into their classes.
OCCUPIED = 0
UNKNOWN = 205
FREE = 254
_OCCUPIED_PROBABILITY = 0.65
_FREE_PROBABILITY = 0.196
# A resolution that is far too fine is refused before it fills the memory. A cell takes one byte.
_MAX_CELLS = 100_000_000
# The grid has a border below its least and above its greatest x and y, so that no point falls on its edge.
_LOWER_BORDER_CELLS = 2
_UPPER_BORDER_CELLS = 3

# The lengths below are in camera heights, so that they suit a robot of any size.
# A point within this distance of the floor, above or below, belongs to the floor and is no obstacle.
_FLOOR_TOLERANCE_HEIGHTS = 0.25
# The position of a point that is further than this from its anchor keyframe is too uncertain to use.
_MAX_RANGE_HEIGHTS = 15.0
# An obstacle point with fewer than this many others within this radius is taken for an outlier.
_MIN_NEIGHBOUR_POINTS = 3
_NEIGHBOUR_RADIUS_HEIGHTS = 0.4


class Grid(NamedTuple):
    """An occupancy grid on the floor, whose cells are `OCCUPIED`, `UNKNOWN` or `FREE`."""

    cells: Array  # the image, whose first row has the largest y
    origin: Array  # x and y of the lower left corner
    resolution_m: float

    def description(self, image_name: str) -> str:
        """Return the YAML file that tells the map server how to read the grid's image `image_name`."""
        origin = [round(float(value), 6) for value in (*self.origin, 0)]
        values = {"image": image_name, "mode": "trinary", "resolution": self.resolution_m, "origin": origin}
        values |= {"negate": 0, "occupied_thresh": _OCCUPIED_PROBABILITY, "free_thresh": _FREE_PROBABILITY}
        return yaml.safe_dump(values, sort_keys=False, default_flow_style=None, allow_unicode=True)


def occupancy_grid(world: Snapshot, segment: int, T_robot_camera: Array, resolution_m: float, top_m: float) -> Grid:
    """Build the grid of one segment of a map that is in metres.

    Points between the floor and the height `top_m` are obstacles. The lines of sight to such points and to points on
    the floor are free, and so is the robot's own path.
    """
    ids, xy, obstacles = _floor_and_obstacles(world, segment, T_robot_camera, top_m)
    keyframes = np.flatnonzero(world.segment == segment)
    cameras = invert(world.T_keyframe_world[keyframes])[:, :2, 3]
    all_xy = np.vstack([xy, cameras])
    origin = (np.floor(all_xy.min(axis=0) / resolution_m) - _LOWER_BORDER_CELLS) * resolution_m
    shape = np.ceil((all_xy.max(axis=0) - origin) / resolution_m)[::-1] + _UPPER_BORDER_CELLS
    if shape.prod() > _MAX_CELLS:
        raise InputError(f"a grid of {shape[1]:.0f} by {shape[0]:.0f} cells is too large; give a coarser --resolution")

    def cell(xy: Array) -> Array:
        return np.floor((xy - origin) / resolution_m).astype(np.int32)

    cells = np.full(shape.astype(int), UNKNOWN, np.uint8)
    for keyframe, camera in zip(keyframes, cameras, strict=True):
        ends = cell(xy[np.isin(ids, world.keyframes[keyframe].matches.point)])
        cv2.polylines(cells, list(np.stack([np.broadcast_to(cell(camera), ends.shape), ends], axis=1)), False, (FREE,))
    columns, rows = cell(obstacles).T
    cells[rows, columns] = OCCUPIED
    # The robot has driven between consecutive keyframes, so any obstacle that it saw there has since moved away.
    for a, b in zip(*world.links[:2], strict=True):
        if b == a + 1 and world.segment[a] == segment:
            cv2.polylines(cells, [cell(cameras[np.searchsorted(keyframes, [a, b])])], False, (FREE,))
    return Grid(cells[::-1], origin, resolution_m)


def _floor_and_obstacles(
    world: Snapshot, segment: int, T_robot_camera: Array, top_m: float
) -> tuple[Array, Array, Array]:
    """Return the ids and the world x, y of the points from the floor up to `top_m`, and the x, y of the obstacles."""
    height_m = T_robot_camera[2, 3]
    ids = world.cloud_ids(segment)
    T_robot_world = T_robot_camera @ world.T_keyframe_world
    in_world = positions(world.points, world.T_keyframe_world, ids)
    # Heights count from the floor under the robot that saw the point, so that a slope is not a wall.
    in_robot = np.einsum(
        "nij,nj->ni", T_robot_world[world.points.anchor[ids], :3], np.column_stack([in_world, np.ones(len(ids))])
    )
    useful = (np.linalg.norm(in_robot[:, :2], axis=1) < _MAX_RANGE_HEIGHTS * height_m) & (in_robot[:, 2] < top_m)
    useful &= in_robot[:, 2] > -_FLOOR_TOLERANCE_HEIGHTS * height_m  # Reflections lie under the floor.
    ids, in_world = ids[useful], in_world[useful]
    above_floor = in_robot[useful, 2] > _FLOOR_TOLERANCE_HEIGHTS * height_m
    obstacles = in_world[above_floor, :2]
    nearby = KDTree(obstacles).query_ball_point(obstacles, _NEIGHBOUR_RADIUS_HEIGHTS * height_m, return_length=True)
    obstacles = obstacles[np.asarray(nearby, int) > _MIN_NEIGHBOUR_POINTS]  # The count includes the point itself.
    return ids, in_world[:, :2], obstacles
