"""Three interchangeable ways for a corner to become a landmark, chosen by `filter.initialization`."""

from filter_frontend.landmarks.initializers.base import LandmarkInitializer
from filter_frontend.landmarks.initializers.concurrent import Concurrent
from filter_frontend.landmarks.initializers.delayed import Delayed
from filter_frontend.landmarks.initializers.undelayed import Undelayed

INITIALIZERS: dict[str, type[LandmarkInitializer]] = {
    "delayed": Delayed,
    "undelayed": Undelayed,
    "concurrent": Concurrent,
}
