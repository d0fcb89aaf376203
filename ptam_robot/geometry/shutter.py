"""The rolling shutter, which exposes each row at its own time, and so at its own orientation of the camera.

Let s run from -1 at the top row to 1 at the bottom. At row s the camera has turned from the frame's pose by

    angle(s) = turn_rate * readout * s / 2 + Σ shake_n P_n(s)

The first term is a steady turn. The second is vibration that is faster than the frame rate, as Legendre polynomials of
degree 1 to 3 about the camera's x and y axes. Travel during the readout is left out, since it moves the image far less.

These values are the end of a frame's lens vector. Whatever projects through that lens follows the shutter, and every
ray that comes out of it is that of a global shutter.
"""

from ptam_robot.kernels.arrays import Array, Vector
from ptam_robot.kernels.compiled import inner

# These are places in a lens vector. The entries before TURN_RATE are the same for all frames of one calibration.
ROWS = 14  # the image's height
READOUT = 15  # the seconds from the top row to the bottom one
TURN_RATE = 16  # three rates in rad/s, about the camera's axes
SHAKE = 19  # six angles in radians: x and y of degree 1, then of degree 2, then of degree 3
ROLLING = 25  # zero if no row has turned, which saves the work
LENS_LENGTH = 26
# The polynomials grow quickly outside the image, so they are held at their values this far out.
_MAX_ROW = 1.1
# A turn this small during the readout moves no row by more than a few hundredths of a pixel.
NEGLIGIBLE_TURN_RAD = 1e-4


def with_motion(lens: Array, turn_rate: Array, shake: Array | float = 0.0) -> Array:
    """Return the lens of a frame during which the camera turned and shook like this."""
    moving = lens.copy()
    moving[..., TURN_RATE:SHAKE], moving[..., SHAKE:ROLLING] = turn_rate, shake
    return _flagged(moving)


def with_calibration(lens: Array, calibrated: Array) -> Array:
    """Return one frame's lens, or several frames', with the same motion and the calibration of another lens."""
    changed = lens.copy()
    changed[..., :TURN_RATE] = calibrated[:TURN_RATE]
    return _flagged(changed)


def with_more_shake(lens: Array, shake: Array) -> Array:
    """Return one frame's lens, or several frames', with this added to their shake."""
    return with_motion(lens, lens[..., TURN_RATE:SHAKE], lens[..., SHAKE:ROLLING] + shake)


def _flagged(lens: Array) -> Array:
    """Set the entry `ROLLING` of one lens or of several. For so few numbers, plain floats are faster than numpy."""
    for one in lens.reshape(-1, LENS_LENGTH):
        values = one.tolist()
        turn_rad = abs(values[READOUT]) * max(map(abs, values[TURN_RATE:SHAKE]))
        one[ROLLING] = turn_rad > NEGLIGIBLE_TURN_RAD or any(values[SHAKE:ROLLING])
    return lens


@inner
def row_polynomials(lens: Vector, v: float) -> tuple[float, float, float]:
    """Return P_1, P_2 and P_3 at the image row `v`."""
    s = min(max(2 * v / lens[ROWS] - 1, -_MAX_ROW), _MAX_ROW)
    return s, 1.5 * s * s - 0.5, (2.5 * s * s - 1.5) * s


@inner
def rotational_flow(x: float, y: float, about_x: float, about_y: float, about_z: float) -> tuple[float, float]:
    """Return how far the ray (x, y) moves when the camera turns by these small angles."""
    return x * y * about_x - (1 + x * x) * about_y + y * about_z, (1 + y * y) * about_x - x * y * about_y - x * about_z


@inner
def through_shutter(
    lens: Vector, x: float, y: float, pixel: tuple[float, float, float, float, float, float]
) -> tuple[float, float, float, float, float, float]:
    """Move the `pixel` of the ray (x, y), and its Jacobian, to where the rolling shutter records it."""
    u, v, a, b, c, d = pixel
    s, p2, p3 = row_polynomials(lens, v)
    half = lens[READOUT] / 2
    x1, y1 = lens[TURN_RATE] * half + lens[SHAKE], lens[TURN_RATE + 1] * half + lens[SHAKE + 1]
    z1, x2, y2, x3, y3 = lens[TURN_RATE + 2] * half, lens[SHAKE + 2], lens[SHAKE + 3], lens[SHAKE + 4], lens[SHAKE + 5]
    ax, ay, az = x1 * s + x2 * p2 + x3 * p3, y1 * s + y2 * p2 + y3 * p3, z1 * s
    dx, dy = rotational_flow(x, y, ax, ay, az)
    # The flow depends on the ray directly, and through its row.
    d2, d3, per_row = 3 * s, 7.5 * s * s - 1.5, 2 / lens[ROWS] * (abs(s) < _MAX_ROW)
    rx, ry = rotational_flow(x, y, x1 + x2 * d2 + x3 * d3, y1 + y2 * d2 + y3 * d3, z1)
    xx, xy = 1 + y * ax - 2 * x * ay + rx * per_row * c, x * ax + az + rx * per_row * d
    yx, yy = -y * ay - az + ry * per_row * c, 1 + 2 * y * ax - x * ay + ry * per_row * d
    return u + a * dx + b * dy, v + c * dx + d * dy, a * xx + b * yx, a * xy + b * yy, c * xx + d * yx, c * xy + d * yy
