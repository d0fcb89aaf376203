"""The units that users' files state, by their names in lower case. Each maps to its size in SI units."""

import math

from ptam_robot.sensors.imu import GRAVITY_M_S2


def _named(*units: tuple[float, str]) -> dict[str, float]:
    return {name: size for size, names in units for name in names.split()}


TIMES = _named(
    (1.0, "s sec secs second seconds"),
    (1e-3, "ms msec msecs millis millisecond milliseconds"),
    (1e-6, "us µs μs usec usecs micros microsecond microseconds"),
    (1e-9, "ns nsec nsecs nanos nanosec nanosecs nanosecond nanoseconds"),
)
LENGTHS = _named(
    (1.0, "m meter meters metre metres"),
    (1e-2, "cm centimeter centimeters centimetre centimetres"),
    (1e-3, "mm millimeter millimeters millimetre millimetres"),
    (0.0254, "in inch inches"),
    (0.3048, "ft feet"),
)
ANGLES = _named((1.0, "rad radian radians"), (math.pi / 180, "deg degree degrees °"))
TURN_RATES = _named(
    (1.0, "rad/s rad/sec rads^-1 rads-1 rads radps"),
    (math.pi / 180, "deg/s deg/sec degs^-1 degs-1 degs degps dps °/s degrees/s"),
    (math.pi / 180e3, "mdps"),
)
ACCELERATIONS = _named(
    (1.0, "m/s^2 m/s2 m/s² m/s/s ms^-2 ms-2 ms2 mps2"), (GRAVITY_M_S2, "g"), (GRAVITY_M_S2 / 1e3, "mg")
)
