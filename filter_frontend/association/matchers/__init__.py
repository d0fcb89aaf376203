"""Three interchangeable ways to find a landmark inside its search ellipse, chosen by `filter.matching`."""

from collections.abc import Callable

from filter_frontend.association.matchers import orb, patches, planes
from filter_frontend.association.matchers.request import SearchRequest
from ptam_robot.map.tables import Matches

MATCHERS: dict[str, Callable[[SearchRequest], Matches]] = {
    "patches": patches.match,
    "orb": orb.match,
    "planes": planes.match,
}
