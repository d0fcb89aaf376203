"""What the user is told while there is no map yet."""

TOO_FEW_CORNERS = "too few corners: the view is dark, blurred or blank"
NO_MOTION = "no motion: drive forward"
NO_FLOOR = "no floor: too few features move as the floor under this mount would"
AMBIGUOUS = "no single motion explains the view yet: keep moving"
MOVING_VIEW = "the view moves as the robot cannot: wait until what is passing has gone"
BUILDING = "building the first map"
MOVING_VIEW_WARNING = (
    "something that moves fills the view: no map is built on it, and only wheels can give those frames a pose; wait "
    "until it has passed"
)
