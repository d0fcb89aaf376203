"""Three interchangeable ways for a corner to become a landmark."""

from filter_frontend.initializers.base import Initializer
from filter_frontend.initializers.concurrent import Concurrent
from filter_frontend.initializers.delayed import Delayed
from filter_frontend.initializers.undelayed import Undelayed

INITIALIZERS: dict[str, type[Initializer]] = {"delayed": Delayed, "undelayed": Undelayed, "concurrent": Concurrent}
