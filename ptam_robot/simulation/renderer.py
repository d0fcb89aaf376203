"""A ray caster for textured, axis-aligned boxes, through any of the lens models.

Rays go through the corners of the pixels, and are given as (x, y) on the camera's plane z = 1. `T` is always
`T_world_camera`. A face is numbered 3 * box + axis, where the axis is that of its normal, and -1 stands for none.
"""

import numpy as np

from ptam_robot.geometry.camera import Camera
from ptam_robot.kernels.arrays import Array, Images, Indices, Matrices, Matrix
from ptam_robot.kernels.compiled import inner, kernel
from ptam_robot.simulation.textures import TEXEL_M, sample

# The image is rendered in tiles of this side, so that each ray is tested against only the few boxes that its tile sees.
_TILE_PX = 16
# A pixel that an edge crosses is supersampled on a grid with this many rays a side, against aliasing.
_EDGE_SAMPLES = 4
# The faces normal to x, y and z have these brightnesses, so that a box's edges show.
_FACE_BRIGHTNESS = (0.8, 0.92, 1.0)
# A test for occlusion stops at this share of the way to a face, so that the face's own box does not count.
_OCCLUSION_RANGE_SHARE = 0.9999
# This stands in for the face of a pixel whose corners hit different ones.
_MIXED_FACES = -2

_Vector3 = tuple[float, float, float]


class Renderer:
    """Renders the ideal images of one camera. `textures` are as `make_textures` returns them."""

    def __init__(self, camera: Camera, textures: Images) -> None:
        width, height = camera.size
        v, u = np.mgrid[: height + 1, : width + 1] - 0.5
        bearings = camera.unproject(np.column_stack([u.ravel(), v.ravel()]))
        self._corner_rays = (bearings[:, :2] / bearings[:, 2:]).reshape(height + 1, width + 1, 2)
        self._textures = textures

    def render(self, T_world_camera: Array, boxes: Array) -> Array:
        """Return the grey levels as floats, before exposure and noise. The `boxes` are as `scenes.box` makes them."""
        return _render(self._corner_rays, np.ascontiguousarray(T_world_camera), boxes, self._textures)

    def surfaces(self, T_world_camera: Array, boxes: Array) -> Array:
        """Return two images: the inverse depth, and the cosine between the ray and the normal. Zero is no surface."""
        return _surfaces(self._corner_rays, np.ascontiguousarray(T_world_camera), boxes)


@inner
def _rotate(T: Matrix, x: float, y: float, z: float) -> _Vector3:
    """Rotate a direction from the camera's axes into the world's."""
    return (
        T[0, 0] * x + T[0, 1] * y + T[0, 2] * z,
        T[1, 0] * x + T[1, 1] * y + T[1, 2] * z,
        T[2, 0] * x + T[2, 1] * y + T[2, 2] * z,
    )


@inner
def _cycled(v: _Vector3, first: int) -> _Vector3:
    """Return the components in cyclic order, beginning with the axis `first`."""
    return v if first == 0 else (v[1], v[2], v[0]) if first == 1 else (v[2], v[0], v[1])


@inner
def _reaches(boxes: Matrices, box: int, T: Matrix, normal: _Vector3) -> bool:
    """Return whether any part of the box lies on the `normal`'s side of a plane through the camera."""
    total = 0.0
    for axis in range(3):
        total += normal[axis] * (boxes[box, int(normal[axis] > 0), axis] - T[axis, 3])
    return total >= 0


@inner
def _boxes_in_tile(rays: Matrices, T: Matrix, boxes: Matrices, near: Indices) -> int:
    """Put the boxes that a tile's rays may hit in `near`, and return how many."""
    x0, x1, y0, y1 = np.inf, -np.inf, np.inf, -np.inf
    for row in range(rays.shape[0]):
        for column in range(rays.shape[1]):
            x, y = rays[row, column, 0], rays[row, column, 1]
            if x == x:  # A ray outside the lens's field is NaN.
                x0, x1, y0, y1 = min(x0, x), max(x1, x), min(y0, y), max(y1, y)
    # These are the inward normals of the four planes that bound the tile's frustum.
    sides = (_rotate(T, 1.0, 0.0, -x0), _rotate(T, -1.0, 0.0, x1), _rotate(T, 0.0, 1.0, -y0), _rotate(T, 0.0, -1.0, y1))
    count = 0
    for box in range(len(boxes)):
        inside = True
        for side in sides:
            inside = inside and _reaches(boxes, box, T, side)
        if inside:
            near[count], count = box, count + 1
    return count


@inner
def _cast_ray(T: Matrix, boxes: Matrices, near: Indices, direction: _Vector3) -> int:
    """Return the first face that a ray from the camera hits among the `near` boxes, by the slab method, or -1."""
    best, face = np.inf, -1
    inverse = (1 / direction[0], 1 / direction[1], 1 / direction[2])
    for box in near:
        enter, leave, across = 0.0, best, -1
        for axis in range(3):
            low, high = (
                (boxes[box, 0, axis] - T[axis, 3]) * inverse[axis],
                (boxes[box, 1, axis] - T[axis, 3]) * inverse[axis],
            )
            if min(low, high) > enter:
                enter, across = min(low, high), axis
            leave = min(leave, max(low, high))
        if across >= 0 and enter < leave:
            best, face = enter, 3 * box + across
    return face


@inner
def _only_face(tile: Matrices, T: Matrix, boxes: Matrices, near: Indices) -> int:
    """Return the face that fills a whole tile, or -1 if that cannot be shown.

    The tile's four corners must hit it, and no box may overlap the bounding box of the camera and those four hits.
    """
    face, low, high = -1, (T[0, 3], T[1, 3], T[2, 3]), (T[0, 3], T[1, 3], T[2, 3])
    for corner in range(4):
        ray = tile[-(corner & 1), -(corner >> 1)]
        d = _rotate(T, ray[0], ray[1], 1.0)
        hit = _cast_ray(T, boxes, near, d)
        if hit < 0 or (corner and hit != face):
            return -1
        face, axis = hit, hit % 3
        reach = _OCCLUSION_RANGE_SHARE * (boxes[hit // 3, int(d[axis] < 0), axis] - T[axis, 3]) / d[axis]
        x, y, z = T[0, 3] + reach * d[0], T[1, 3] + reach * d[1], T[2, 3] + reach * d[2]
        low, high = (
            (min(low[0], x), min(low[1], y), min(low[2], z)),
            (max(high[0], x), max(high[1], y), max(high[2], z)),
        )
    for box in near:
        between = True
        for axis in range(3):
            between = between and boxes[box, 0, axis] < high[axis] and boxes[box, 1, axis] > low[axis]
        if between:
            return -1
    return face


@inner
def _shade(T: Matrix, boxes: Matrices, textures: Images, face: int, d: _Vector3, du: _Vector3, dv: _Vector3) -> float:
    """Return a face's brightness in the direction `d`, for a pixel whose two sides change `d` by `du` and `dv`."""
    if face < 0:
        return 0.0
    box = np.uint64(face) // np.uint64(3)
    axis = face - 3 * int(np.int64(box))
    i, j = (1, 2) if axis == 0 else (2, 0) if axis == 1 else (0, 1)
    across, first, second = _cycled(d, axis)
    du, dv = _cycled(du, axis), _cycled(dv, axis)
    reach = (boxes[box, int(across < 0), axis] - T[axis, 3]) / across / TEXEL_M
    ku, kv = du[0] / across, dv[0] / across
    # These are the sides of the pixel's footprint on the face, in texels.
    a = (reach * (du[1] - ku * first), reach * (du[2] - ku * second))
    b = (reach * (dv[1] - kv * first), reach * (dv[2] - kv * second))
    # Each face has its own offset into the texture, so that no two look alike.
    s = (T[i, 3] - boxes[box, 0, i]) / TEXEL_M + reach * first + 377 * face
    t = (T[j, 3] - boxes[box, 0, j]) / TEXEL_M + reach * second + 611 * face
    texture, shade = int(boxes[box, 2, 0]), _FACE_BRIGHTNESS[axis] * boxes[box, 2, 1]
    return shade * (128.0 if texture < 0 else sample(textures, texture, s, t, a, b))


@inner
def _render_pixel(
    rays: Matrices, T: Matrix, boxes: Matrices, textures: Images, near: Indices, v: int, u: int, face: int
) -> float:
    """Return the brightness of the pixel at row `v` and column `u`. Its corners hit `face`, or `_MIXED_FACES`."""
    x, y = (rays[v, u, 0] + rays[v + 1, u + 1, 0]) / 2, (rays[v, u, 1] + rays[v + 1, u + 1, 1]) / 2
    du = _rotate(T, rays[v, u + 1, 0] - rays[v, u, 0], rays[v, u + 1, 1] - rays[v, u, 1], 0.0)
    dv = _rotate(T, rays[v + 1, u, 0] - rays[v, u, 0], rays[v + 1, u, 1] - rays[v, u, 1], 0.0)
    centre = _rotate(T, x, y, 1.0)
    if np.isnan(x + du[0] + dv[0]):
        return 0.0
    if face != _MIXED_FACES:
        return _shade(T, boxes, textures, face, centre, du, dv)
    total = 0.0
    for k in range(_EDGE_SAMPLES**2):
        a, b = (k % _EDGE_SAMPLES + 0.5) / _EDGE_SAMPLES - 0.5, (k // _EDGE_SAMPLES + 0.5) / _EDGE_SAMPLES - 0.5
        d = (centre[0] + a * du[0] + b * dv[0], centre[1] + a * du[1] + b * dv[1], centre[2] + a * du[2] + b * dv[2])
        total += _shade(T, boxes, textures, _cast_ray(T, boxes, near, d), d, du, dv)
    return total / _EDGE_SAMPLES**2


@kernel
def _render(rays: Matrices, T: Matrix, boxes: Matrices, textures: Images) -> Matrix:
    """Render tile by tile. Unless one face fills a tile, a ray is cast through every pixel corner in it."""
    height, width = rays.shape[0] - 1, rays.shape[1] - 1
    image, faces = np.empty((height, width)), np.empty((_TILE_PX + 1, _TILE_PX + 1), np.int64)
    box_buffer = np.empty(len(boxes), np.int64)
    for top in range(0, height, _TILE_PX):
        for left in range(0, width, _TILE_PX):
            tile = rays[top : top + _TILE_PX + 1, left : left + _TILE_PX + 1]
            near = box_buffer[: _boxes_in_tile(tile, T, boxes, box_buffer)]
            faces[:] = only = _only_face(tile, T, boxes, near)
            for r in range(tile.shape[0] if only < 0 else 0):
                for c in range(tile.shape[1]):
                    faces[r, c] = _cast_ray(T, boxes, near, _rotate(T, tile[r, c, 0], tile[r, c, 1], 1.0))
            for r in range(tile.shape[0] - 1):
                for c in range(tile.shape[1] - 1):
                    same = faces[r, c] == faces[r, c + 1] == faces[r + 1, c] == faces[r + 1, c + 1]
                    face = faces[r, c] if same else _MIXED_FACES
                    image[top + r, left + c] = _render_pixel(rays, T, boxes, textures, near, top + r, left + c, face)
    return image


@kernel
def _surfaces(rays: Matrices, T: Matrix, boxes: Matrices) -> Matrices:
    """Cast a ray through the centre of each pixel, tile by tile, for `Renderer.surfaces`."""
    height, width = rays.shape[0] - 1, rays.shape[1] - 1
    found, box_buffer = np.zeros((2, height, width)), np.empty(len(boxes), np.int64)
    for top in range(0, height, _TILE_PX):
        for left in range(0, width, _TILE_PX):
            tile = rays[top : top + _TILE_PX + 1, left : left + _TILE_PX + 1]
            near = box_buffer[: _boxes_in_tile(tile, T, boxes, box_buffer)]
            for v in range(top, min(top + _TILE_PX, height)):
                for u in range(left, min(left + _TILE_PX, width)):
                    x, y = (rays[v, u, 0] + rays[v + 1, u + 1, 0]) / 2, (rays[v, u, 1] + rays[v + 1, u + 1, 1]) / 2
                    d = _rotate(T, x, y, 1.0)
                    face = -1 if np.isnan(x) else _cast_ray(T, boxes, near, d)
                    if face >= 0:
                        axis = face % 3
                        found[0, v, u] = d[axis] / (boxes[face // 3, int(d[axis] < 0), axis] - T[axis, 3])
                        found[1, v, u] = abs(d[axis]) / np.sqrt(x * x + y * y + 1)
    return found
