"""The floor plan against the simulator's boxes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ptam_robot import FloorPlan, Slam
from ptam_robot.experiments.simulation.simulator import Simulator
from ptam_robot.kernels.arrays import Array
from scripts.tables import table

_CELL_M = 0.05


class PlanScore(NamedTuple):
    walls_found: float  # of the obstacles' faces near the path, those with an occupied cell within 10 cm
    false_walls: float  # of the occupied cells, those more than 15 cm from any obstacle
    floor_free: float  # of the floor near the path and 15 cm from any obstacle, what is marked free
    unsafe_cells: int  # free cells that are 10 cm or more inside or behind an obstacle


def cells_at(plan: FloorPlan, xy: Array) -> Array:
    """Return the plan's values at (..., 2) places, which are unknown outside it."""
    index = np.floor((np.asarray(xy) - plan.origin) / plan.resolution_m)[..., ::-1]
    return ndimage.map_coordinates(plan.cells, np.moveaxis(index, -1, 0), order=0, cval=FloorPlan.UNKNOWN)


def score_plan(plan: FloorPlan, boxes: Array, path: Array, near_m: float = 2.0, top_m: float = 0.9) -> PlanScore:
    """Score a plan that is in the boxes' world. `path` holds the x and y of the places that count as driven."""
    low, high = boxes[:, 0, :2].min(axis=0), boxes[:, 1, :2].max(axis=0)
    xy = np.dstack(np.meshgrid(*(np.arange(a + _CELL_M / 2, b, _CELL_M) for a, b in zip(low, high, strict=True))))
    standing = boxes[(boxes[:, 1, 2] > 0.05) & (boxes[:, 0, 2] < top_m), :, :2]
    solid = np.any([((xy > box[0]) & (xy < box[1])).all(axis=2) for box in standing], axis=0)
    driven = np.zeros_like(solid)
    driven[tuple(((path - low) / _CELL_M).astype(int).T[::-1])] = True
    floor = ndimage.binary_propagation(driven, mask=~solid)
    near = ndimage.binary_dilation(driven, iterations=round(near_m / _CELL_M), mask=~solid)
    occupied, free = cells_at(plan, xy) == FloorPlan.OCCUPIED, cells_at(plan, xy) == FloorPlan.FREE

    def distance_to(cells: Array) -> Array:
        return _CELL_M * ndimage.distance_transform_edt(~cells) if cells.any() else np.full(cells.shape, np.inf)

    return PlanScore(
        float((distance_to(occupied)[solid & ndimage.binary_dilation(near)] <= 0.1).mean()),
        float((distance_to(~floor)[occupied] > 0.15).sum() / max(occupied.sum(), 1)),
        float(free[near & (distance_to(solid) >= 0.15)].mean()),
        int((free & (distance_to(floor) >= 0.1)).sum()),
    )


def plans() -> None:
    cases = [("office", "wheels"), ("office", "depth and wheels"), ("corridor", ""), ("corridor", "stereo")]
    table(["Scene", "Walls found", "False walls", "Floor free", "Unsafe cells"], (_row(*case) for case in cases))


def _row(scene: str, sensors: str) -> list[object]:
    simulator = Simulator(scene, stereo="stereo" in sensors, depth="depth" in sensors)
    with Slam(simulator.rig) as slam:
        for sample in simulator.odometry() if "wheels" in sensors else ():
            slam.add_odometry(*sample)
        for frame, timestamp in enumerate(simulator.timestamps):
            right = simulator.image(frame, right=True) if simulator.rig.stereo else None
            depth = simulator.depth_image(frame) if simulator.rig.depth else None
            slam.track(simulator.image(frame), timestamp, right, depth=depth)
    path = np.array([simulator.drive.T_world_robot(timestamp)[:2, 3] for timestamp in simulator.timestamps])
    return [f"`{scene}`, camera{', ' * bool(sensors)}{sensors}", *score_plan(slam.floor_plan(), simulator.boxes, path)]
