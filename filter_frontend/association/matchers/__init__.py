"""Three interchangeable ways to find a landmark inside its innovation ellipse."""

from collections.abc import Callable

from filter_frontend.association.matchers import orb, patches, planes
from filter_frontend.association.matchers.request import Request
from ptam_robot.map.tables import Matches

MATCHERS: dict[str, Callable[[Request], Matches]] = {"patches": patches.match, "orb": orb.match, "planes": planes.match}
