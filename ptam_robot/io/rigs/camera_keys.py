"""Finds the cameras in a file whose keys are anyone's choice, by the names that such keys usually have.

Names are compared in lower case and without punctuation, so `dist_coeffs` and `distCoeffs` are one.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from ptam_robot.io.rigs.sections import parse_numbers
from ptam_robot.support.errors import InputError

# Where a key has several patterns, the earlier ones win.
MATRIX = (
    "cameramatrix",
    "k",
    r"(cam(era)?)?(mtx|k(mat(rix)?)?|m|cm|(intrinsics?|calibration)(mat(rix)?|mtx|param(eter)?s)?)|"
    r"(cam(era)?)?matrix|cam(era)?mat",
)
DISTORTION = (
    "distortioncoefficients",
    r"(cam(era)?|lens)?(d|kc|dist(ortion)?s?)(co+e?f+(ici?ent)?s?|param(eter)?s|mat(rix)?|vec(tor)?)?",
    r"co+ef+(icient)?s",
)
SIZE = (
    r"(im(age|g)?|frame|cam(era)?|calib(ration)?)(size|resolution|shape|dim(ension)?s?)",
    r"resolution|size|shape|dim",
)
FOCAL_LENGTH = r"f|fc|focal(length)?(px|pixels)?"
CENTRE = r"cc|principalpoint|(optical)?cent(er|re)"
# The keys of the numbers that may stand alone have these other names.
_SYNONYMS = {
    "fx": r"cam(era)?fx|flx|focal(length)?x",
    "fy": r"cam(era)?fy|fly|focal(length)?y",
    "cx": r"cam(era)?cx|ppx|u0|(principal(point)?|cent(er|re))x",
    "cy": r"cam(era)?cy|ppy|v0|(principal(point)?|cent(er|re))y",
    **{name: f"cam(era)?{name}" for name in ("k1", "k2", "k3", "k4", "k5", "k6", "p1", "p2")},
    "width": r"(im(age|g)?|frame|cam(era)?|res(olution)?)?(width|w)|imagecols|nx",
    "height": r"(im(age|g)?|frame|cam(era)?|res(olution)?)?(height|h)|imagerows|ny",
}
# A section of one of these names holds a part of its camera.
_LENS_KEYS = "|".join((*MATRIX, *DISTORTION))
_PARTS = "|".join((_LENS_KEYS, *SIZE, "image|roi|lens"))
# The keys or the sections of a left and a right camera differ by these, at their beginning or their end.
_SIDES = (("left", "right"), ("l", "r"), ("0", "1"), ("1", "2"), ("00", "01"), ("01", "02"), ("", "2"), ("", "1"))


class Keys(dict[str, Any]):
    """The values that describe one camera, by their normalised names."""

    @classmethod
    def of(cls, section: Mapping[Any, Any]) -> "Keys":
        """Gather a section's keys, and those of its parts, such as `intrinsics: {fx: ...}`."""
        keys = cls()
        for key, value in section.items():
            name = normalised(key)
            name = next((usual for usual, pattern in _SYNONYMS.items() if re.fullmatch(pattern, name)), name)
            if not _is_section(value) or not re.fullmatch(_PARTS, name):
                keys.setdefault(name, value)
            elif name == "roi":
                keys |= {f"roi{normalised(inner)}": number for inner, number in value.items()}
            else:
                keys = cls(cls.of(value) | keys)
        return keys

    def find(self, *patterns: str) -> Any:
        """Return the value of the first key that matches, or None."""
        return next((self[key] for pattern in patterns for key in self if re.fullmatch(pattern, key)), None)

    def find_list(self, *patterns: str) -> Any:
        """Return the first value of several numbers whose key matches, or None."""
        matching = (self[key] for pattern in patterns for key in self if re.fullmatch(pattern, key))
        return next((value for value in matching if not is_scalar(value)), None)

    def matrix(self) -> Any:
        """Return the camera matrix, or None. A single number under one of its names is something else."""
        return self.find_list(*MATRIX)

    def has_lens(self) -> bool:
        has_centre = "cx" in self or self.find(CENTRE) is not None
        return self.matrix() is not None or "fx" in self or (has_centre and self.find(FOCAL_LENGTH) is not None)


class Cameras(NamedTuple):
    """The cameras that a file describes."""

    left: Keys
    right: Keys | None = None
    name: str = ""  # the left camera's section, if it has one
    others: tuple[str, ...] = ()  # the sections of the cameras that were passed over


def normalised(key: object) -> str:
    return re.sub(r"[^a-z0-9]", "", str(key).lower())


def is_scalar(value: Any) -> bool:
    """Return whether a value is one number, one word or nothing."""
    with suppress(InputError):
        return len(parse_numbers(value, "")) <= 1
    return value is None or (isinstance(value, str) and not re.search(r"\d[\s,]", value))


def find_cameras(tree: Mapping[Any, Any], size: tuple[int, int] | None) -> Cameras | None:
    """Return the only camera, the pair or the likeliest of several, or None if the tree has no lens.

    A camera inherits the keys of the sections around it, such as a size that several share. If some sections are
    named after the images' `size`, the choice is among those.
    """
    level = [("", Keys.of(tree))]
    while level:
        found = {name: cameras for name, keys in level if (cameras := _cameras_in(keys))}
        if found:
            of_this_size = {name: cameras for name, cameras in found.items() if size and _size_in(name) == [*size]}
            return _choose(of_this_size or found)
        level = [child for name, keys in level for child in _sections_in(name, keys)]
    return None


def _is_section(value: Any) -> bool:
    """Return whether a value has keys of its own, and is not a matrix in OpenCV's form."""
    return isinstance(value, Mapping) and "data" not in value


def _sections_in(name: str, keys: Keys) -> Iterator[tuple[str, Keys]]:
    inherited = {
        key: value for key, value in keys.items() if not _is_section(value) and not _is_list_of_sections(value)
    }
    for key, value in keys.items():
        items = enumerate(value) if _is_list_of_sections(value) else [("", value)] if _is_section(value) else []
        for number, section in items:
            inner = Keys(inherited | Keys.of(section))
            if (size := _size_in(key)) and inner.find_list(*SIZE) is None:
                inner["size"] = size
            yield f"{name}.{key}{number}".lstrip("."), inner


def _size_in(name: str) -> list[int] | None:
    """Return the image size in a section's name, such as camera_640x480, or None."""
    return [int(found[1]), int(found[2])] if (found := re.search(r"(?<!\d)(\d{3,4})x(\d{3,4})(?!\d)", name)) else None


def _is_list_of_sections(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_is_section, value))


def _cameras_in(keys: Keys) -> Cameras | None:
    """Return the cameras whose keys stand in this very section, such as K1 and K2, or mtxL and mtxR."""
    for left_mark, right_mark in _SIDES:
        left, right = _side(keys, left_mark), _side(keys, right_mark)
        if left.has_lens() and right.has_lens() and not (left_mark and keys.has_lens()):
            shared = {key: value for key, value in keys.items() if not re.fullmatch(_LENS_KEYS, key)}
            # R1 and R2 rectify their cameras, and must not pass for the R between them.
            left, right = (Keys({key: side[key] for key in side if key not in ("r", "t")}) for side in (left, right))
            return Cameras(Keys(shared | left), Keys(shared | right))
    if keys.has_lens():
        return Cameras(keys)
    lefts = (_side(keys, mark) for mark in ("left", "0", "1", "rgb", "color"))
    return next((Cameras(Keys(keys | left)) for left in lefts if left.has_lens()), None)


def _side(keys: Keys, mark: str) -> Keys:
    """Return the keys that bear this mark, without it."""
    marked = {key: re.fullmatch(f"{mark}(.+)|(.+?){mark}", key) for key in keys}
    return Keys.of({found[1] or found[2]: keys[key] for key, found in marked.items() if found})


def _choose(found: dict[str, Cameras]) -> Cameras:
    """Choose among sections: a left and a right one, or else a front or a colour camera's, or else the first."""
    # Beside a front camera, a left and a right one look to the sides.
    fronts = [name for name in found if "front" in name]
    for name in fronts or found:
        rights = (right.join(name.rsplit(left, 1)) for left, right in _SIDES if left and left in name)
        if right := next((other for other in rights if other in found), None):
            others = tuple(other for other in found if other not in (name, right))
            return Cameras(found[name].left, found[right].left, name, others)
    names = fronts or list(found)
    name = next((name for name in names if re.search("rgb|colou?r", name)), names[0])
    return found[name]._replace(name=name, others=tuple(other for other in found if other != name))
