"""A rough floor plan from a map's points, for the parts that have no scans. A blank wall is missing from it."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import KDTree

from ptam_robot.geometry.floor import Floor
from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Snapshot, positions

# The lengths below are in camera heights, so that they suit a robot of any size.
# A point within this distance of the floor, above or below, belongs to the floor and is no obstacle.
_FLOOR_TOLERANCE_HEIGHTS = 0.25
# The position of a point that is further than this from its anchor keyframe is too uncertain to use.
_MAX_RANGE_HEIGHTS = 15.0
# An obstacle point with fewer than this many others within this radius is taken for an outlier.
_MIN_NEIGHBOUR_POINTS = 3
_NEIGHBOUR_RADIUS_HEIGHTS = 0.4


class Sightings(NamedTuple):
    """What some keyframes have seen, as x and y in the world."""

    sight_lines: Array  # (N, 2, 2), from a camera to a point
    obstacles: Array
    path: Array  # (N, 2, 2), between successive keyframes

    def lines(self) -> Array:
        """Return all of it as (N, 2, 2) lines, with one of no length for each obstacle."""
        return np.vstack([self.sight_lines, self.path, self.obstacles[:, None].repeat(2, axis=1)])

    def classify(self, origin: Array, shape: tuple[int, int], cell_m: float) -> tuple[Array, Array]:
        """Return which cells are occupied, and which are free."""
        sight_lines, obstacles, path = (np.floor((xy - origin) / cell_m).astype(np.int32) for xy in self)
        occupied, free = np.zeros((2, *shape), np.uint8)
        obstacles = obstacles[((obstacles >= 0) & (obstacles < shape[::-1])).all(axis=1)]
        occupied[obstacles[:, 1], obstacles[:, 0]] = 1
        cv2.polylines(free, [*sight_lines, *path], False, (1,))
        # Any obstacle that the robot has since driven through has moved away.
        cv2.polylines(occupied, list(path), False, (0,))
        return occupied > 0, free > occupied


def sightings(world: Snapshot, keyframes: Array, floor: Floor, top_m: float) -> Sightings:
    """Collect the points of these keyframes of one segment. Those between the floor and `top_m` are obstacles."""
    ids = world.cloud_ids(int(world.segment[keyframes[0]]))
    ids, xy, obstacles = _floor_and_obstacles(world, ids[np.isin(world.points.anchor[ids], keyframes)], floor, top_m)
    cameras = invert(world.T_keyframe_world)[:, :2, 3]
    ends = [xy[np.isin(ids, world.keyframes[k].matches.point)] for k in keyframes]
    lines = np.stack([cameras[keyframes].repeat([len(seen) for seen in ends], axis=0), np.vstack(ends)], axis=1)
    steps = np.column_stack(world.links[:2])
    steps = steps[(steps[:, 1] == steps[:, 0] + 1) & np.isin(steps, keyframes).all(axis=1)]
    return Sightings(lines, obstacles, cameras[steps])


def _floor_and_obstacles(world: Snapshot, ids: Array, floor: Floor, top_m: float) -> tuple[Array, Array, Array]:
    """Return the ids and the world x, y of the points from the floor up to `top_m`, and the x, y of the obstacles."""
    height_m = floor.height_m
    T_robot_world = floor.T_robot_camera @ world.T_keyframe_world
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
