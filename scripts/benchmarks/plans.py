"""The floor plan against the simulator's boxes."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

from ptam_robot import FloorPlan, Slam
from ptam_robot.io.export.grid import UNKNOWN, grid_image
from ptam_robot.kernels.arrays import Array
from ptam_robot.simulation.simulator import Simulator
from scripts.tables import Table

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

    faces = solid & ndimage.binary_dilation(near)
    return PlanScore(
        float((distance_to(occupied)[faces] <= 0.1).mean()) if faces.any() else np.nan,
        float((distance_to(~floor)[occupied] > 0.15).sum() / max(occupied.sum(), 1)),
        float(free[near & (distance_to(solid) >= 0.15)].mean()),
        int((free & (distance_to(floor) >= 0.1)).sum()),
    )


def plans(pictures: Path) -> Table:
    cases = [("office", "wheels"), ("office", "depth and wheels"), ("corridor", ""), ("corridor", "stereo")]
    with ProcessPoolExecutor() as pool:
        jobs = [pool.submit(_row, *case, pictures / "office.png" if case == cases[0] else None) for case in cases]
    return Table(["Scene", "Walls found", "False walls", "Floor free", "Unsafe cells"], [job.result() for job in jobs])


def _row(scene: str, sensors: str, picture: Path | None) -> list[object]:
    simulator = Simulator(scene, stereo="stereo" in sensors, depth="depth" in sensors)
    with Slam(simulator.rig) as slam:
        for sample in simulator.odometry() if "wheels" in sensors else ():
            slam.add_odometry(*sample)
        for frame, timestamp in enumerate(simulator.timestamps):
            right = simulator.image(frame, right=True) if simulator.rig.stereo else None
            depth = simulator.depth_image(frame) if simulator.rig.depth else None
            slam.track(simulator.image(frame), timestamp, right, depth=depth)
    if picture:
        _draw(picture, simulator, slam)
    path = np.array([simulator.drive.T_world_robot(timestamp)[:2, 3] for timestamp in simulator.timestamps])
    return [f"`{scene}`, camera{', ' * bool(sensors)}{sensors}", *score_plan(slam.floor_plan(), simulator.boxes, path)]


def _draw(file: Path, simulator: Simulator, slam: Slam) -> None:
    """Draw one of the camera's images beside the run's floor plan and path."""
    figure, plan = Figure(figsize=(10, 4.1), dpi=90, layout="constrained"), slam.floor_plan()
    view, above = figure.subplots(1, 2)
    view.imshow(simulator.image(len(simulator.timestamps) // 2), "gray", vmin=0, vmax=255)
    view.set(title="What the camera sees", xticks=[], yticks=[])
    (left, bottom), (height, width) = plan.origin, plan.resolution_m * np.array(plan.cells.shape)
    above.imshow(grid_image(plan), "gray", vmin=0, vmax=255, extent=(left, left + width, bottom, bottom + height))
    truth = np.array([simulator.T_world_camera(frame) for frame in range(len(simulator.timestamps))])
    above.plot(*truth[:, :2, 3].T, color="lightskyblue", linewidth=5, label="true path")
    above.plot(*slam.trajectory().T_world_camera[:, :2, 3].T, color="crimson", linewidth=1.5, label="estimated path")
    above.set(title="The path and the floor plan", xlabel="x, m", ylabel="y, m", facecolor=str(UNKNOWN / 255))
    above.legend(loc="center", frameon=False)
    figure.savefig(file, bbox_inches="tight")
