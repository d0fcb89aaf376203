"""An occupancy grid, as ROS's map server loads it. A sparse map has no points on a blank wall, so nor has this."""

from typing import NamedTuple

import cv2
import numpy as np
import yaml
from scipy.spatial import KDTree

from ptam_robot.geometry.poses import invert
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.tables import Snapshot, positions
from ptam_robot.support.errors import InputError

OCCUPIED, UNKNOWN, FREE = 0, 205, 254
_MOST_CELLS = 100_000_000
_LOWEST_HEIGHTS, _RANGE_HEIGHTS = 0.25, 15.0  # in camera heights: lower is floor, and further is too unsure
_COMPANY, _COMPANY_HEIGHTS = 3, 0.4  # a point with fewer others this near is a stray


class Grid(NamedTuple):
    cells: Array  # as the image shows them: the first row has the largest y
    origin: Array  # x and y of the lower left corner
    resolution_m: float

    def description(self, image_name: str) -> str:
        origin = [round(float(value), 6) for value in (*self.origin, 0)]
        values = {"image": image_name, "mode": "trinary", "resolution": self.resolution_m, "origin": origin}
        values |= {"negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}
        return yaml.safe_dump(values, sort_keys=False, default_flow_style=None, allow_unicode=True)


def occupancy_grid(world: Snapshot, segment: int, T_robot_camera: Array, resolution_m: float, top_m: float) -> Grid:
    """Points between the floor and `top_m` are obstacles. Sight lines to such points and to the floor are free."""
    height_m, known = T_robot_camera[2, 3], world.cloud_ids(segment)
    T_robot_world = T_robot_camera @ world.T_keyframe_world
    located = positions(world.points, world.T_keyframe_world, known)
    # Heights count from the floor under the robot that saw the point, so that a slope is not a wall.
    local = np.einsum(
        "nij,nj->ni", T_robot_world[world.points.anchor[known], :3], np.column_stack([located, np.ones(len(known))])
    )
    useful = (np.linalg.norm(local[:, :2], axis=1) < _RANGE_HEIGHTS * height_m) & (local[:, 2] < top_m)
    useful &= local[:, 2] > -_LOWEST_HEIGHTS * height_m  # reflections lie under the floor
    known, located, raised = known[useful], located[useful], local[useful, 2] > _LOWEST_HEIGHTS * height_m
    obstacles = located[raised, :2]
    company = KDTree(obstacles).query_ball_point(obstacles, _COMPANY_HEIGHTS * height_m, return_length=True)
    obstacles = obstacles[np.asarray(company, int) > _COMPANY]
    own = np.flatnonzero(world.segment == segment)
    cameras = invert(world.T_keyframe_world[own])[:, :2, 3]
    everything = np.vstack([located[:, :2], cameras])
    origin = (np.floor(everything.min(axis=0) / resolution_m) - 2) * resolution_m
    shape = np.ceil((everything.max(axis=0) - origin) / resolution_m)[::-1] + 3
    if shape.prod() > _MOST_CELLS:
        raise InputError(f"a grid of {shape[1]:.0f} by {shape[0]:.0f} cells is too large; give a coarser --resolution")

    def cell(xy: Array) -> Array:
        return np.floor((xy - origin) / resolution_m).astype(np.int32)

    cells = np.full(shape.astype(int), UNKNOWN, np.uint8)
    for keyframe, camera in zip(own, cameras, strict=True):
        ends = cell(located[np.isin(known, world.keyframes[keyframe].matches.point), :2])
        cv2.polylines(cells, list(np.stack([np.broadcast_to(cell(camera), ends.shape), ends], axis=1)), False, (FREE,))
    columns, rows = cell(obstacles).T
    cells[rows, columns] = OCCUPIED
    for a, b in zip(*world.links[:2], strict=True):  # the robot has been there, so what it saw there has moved on
        if b == a + 1 and world.segment[a] == segment:
            cv2.polylines(cells, [cell(cameras[np.searchsorted(own, [a, b])])], False, (FREE,))
    return Grid(cells[::-1], origin, resolution_m)
