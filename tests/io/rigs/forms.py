"""Writes one lens, or a pair, in each form that other tools have."""

import json
from typing import NamedTuple

import cv2
import numpy as np
import yaml
from scipy.io import savemat


class Lens(NamedTuple):
    model: str
    size: tuple
    intrinsics: tuple
    distortion: tuple

    @property
    def K(self):
        fx, fy, cx, cy = self.intrinsics
        return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1.0]])

    @property
    def D(self):
        return np.array(self.distortion)

    @property
    def is_fisheye(self):
        return self.model == "fisheye"

    @property
    def ros_model(self):
        return "equidistant" if self.is_fisheye else "plumb_bob"

    def scalars(self, prefix=""):
        names = ["fx", "fy", "cx", "cy", "k1", "k2", *(["k3", "k4"] if self.is_fisheye else ["p1", "p2", "k3"])]
        return {prefix + name: value for name, value in zip(names, self.intrinsics + self.distortion, strict=True)}


def as_json(file, tree):
    file.write_text(json.dumps(tree, default=np.ndarray.tolist, indent="\t"))


def as_yaml(file, tree, before="", after=""):
    plain = json.loads(json.dumps(tree, default=np.ndarray.tolist))
    file.write_text(before + yaml.safe_dump(plain, sort_keys=False) + after)


def as_npz(file, tree):
    with file.open("wb") as stream:
        np.savez_compressed(stream, **tree)


def as_mat(file, tree):
    savemat(file, tree, appendmat=False, do_compression=True)


def as_storage(suffix):
    def write(file, tree):
        storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
        storage.writeComment("flags: +fix_skew")
        for name, value in tree.items():
            storage.write(name, value)
        file.write_text(storage.releaseAndGetString())

    return write


def matrix(values):
    return {"rows": len(values), "cols": values.size // len(values), "data": values.ravel()}


def opencv_sample(lens):
    sizes = dict(zip(("image_width", "image_height"), lens.size, strict=True))
    return sizes | {"fisheye_model": int(lens.is_fisheye), "camera_matrix": lens.K, "distortion_coefficients": lens.D}


def camera_info(lens, model_key="distortion_model", model=None):
    sizes = dict(zip(("image_width", "image_height"), lens.size, strict=True))
    rest = {"camera_matrix": matrix(lens.K), "distortion_coefficients": matrix(lens.D[None])}
    return sizes | {"camera_name": "eye", model_key: model or lens.ros_model} | rest


def echo(file, lens, case):
    message = {"header": {"frame_id": "eye"}, "height": lens.size[1], "width": lens.size[0]}
    message |= {"distortion_model": lens.ros_model, case("D"): lens.D, case("K"): lens.K.ravel(), case("R"): [0] * 9}
    as_yaml(
        file, message | {"binning_x": 0, "roi": {"x_offset": 0, "height": 0, "width": 0}}, after="---\nheader:\n  se"
    )


def stella(lens, prefix=""):
    keys = {"setup": "monocular", "model": "fisheye" if lens.is_fisheye else "perspective"}
    keys |= {"cols": lens.size[0], "rows": lens.size[1]} | lens.scalars()
    return {prefix + name: value for name, value in keys.items()}


def camodocal(lens):
    tree = {"model_type": "PINHOLE", "image_width": lens.size[0], "image_height": lens.size[1]}
    if lens.is_fisheye:
        keys = dict(
            zip(("mu", "mv", "u0", "v0", "k2", "k3", "k4", "k5"), lens.intrinsics + lens.distortion, strict=True)
        )
        return tree | {"model_type": "KANNALA_BRANDT", "fisheye": 0, "projection_parameters": keys}
    pairs = list(lens.scalars().items())
    return tree | {"fisheye": 1, "projection_parameters": dict(pairs[:4]), "distortion_parameters": dict(pairs[4:])}


def kalibr(lens):
    model = "equidistant" if lens.is_fisheye else "radtan"
    keys = {"camera_model": "pinhole", "intrinsics": lens.intrinsics, "resolution": lens.size}
    return keys | {"distortion_model": model, "distortion_coeffs": lens.distortion}


def matlab(lens, key="IntrinsicMatrix"):
    K, (k1, k2, p1, p2, k3) = lens.K + np.array([[0, 0, 1], [0, 0, 1], [0, 0, 0]]), lens.distortion
    distortion = {"RadialDistortion": [k1, k2, k3], "TangentialDistortion": [p1, p2]}
    return {key: K if key == "K" else K.T, "ImageSize": lens.size[::-1]} | distortion


def ost(file, lens):
    rows = "\n".join(" ".join(map(str, row)) for row in lens.K)
    parts = ["# oST version 5.0 parameters", "[image]", "width\n{}\n\nheight\n{}".format(*lens.size), "[narrow_stereo]"]
    parts += [f"camera matrix\n{rows}", "distortion\n" + " ".join(map(str, lens.distortion))]
    file.write_text("\n\n".join(parts))


def orbslam(lens):
    keys = {"Camera.type": "KannalaBrandt8" if lens.is_fisheye else "PinHole"} | lens.scalars("Camera1.")
    return keys | {"Camera.width": lens.size[0], "Camera.height": lens.size[1]}


def nested(lens):
    pairs = list(lens.scalars().items())
    camera = {"resolution": dict(zip(("width", "height"), lens.size, strict=True)), "intrinsics": dict(pairs[:4])}
    return {"calibration": {"front": camera | {"distortion": {"model": lens.ros_model} | dict(pairs[4:])}}}


# Each takes a file and a lens. These forms state the lens's model and the image's size.
ANY_LENS = {
    "rig": lambda file, lens: as_yaml(file, {"camera": lens._asdict()}),
    **{
        f"opencv{suffix}": lambda file, lens, suffix=suffix: as_storage(suffix)(file, opencv_sample(lens))
        for suffix in (".yml", ".xml", ".json")
    },
    "camera_info": lambda file, lens: as_yaml(file, camera_info(lens)),
    "melodic": lambda file, lens: as_yaml(file, camera_info(lens, "camera_model", "fisheye" * lens.is_fisheye)),
    "ros 2 parameters": lambda file, lens: as_yaml(file, {"/**": {"ros__parameters": camera_info(lens)}}),
    "rostopic echo": lambda file, lens: echo(file, lens, str.upper),
    "ros2 topic echo": lambda file, lens: echo(file, lens, str.lower),
    "stella_vslam": lambda file, lens: as_yaml(file, {"Camera": stella(lens), "Feature": {"scale_factor": 1.2}}),
    "openvslam": lambda file, lens: as_yaml(file, stella(lens, "Camera.")),
    "vins": lambda file, lens: as_yaml(file, camodocal(lens), "%YAML:1.0\n"),
    "kalibr": lambda file, lens: as_yaml(file, {"cam0": kalibr(lens)}),
    "orb-slam3": lambda file, lens: as_yaml(file, orbslam(lens), "%YAML:1.0\n"),
    "nested": lambda file, lens: as_json(file, nested(lens)),
    "scalars": lambda file, lens: as_json(file, {"model": lens.model, "imageSize": lens.size} | lens.scalars()),
}
# These have five coefficients and no name for the model.
RADTAN_ONLY = {
    "ost.txt": ost,
    "npz": lambda file, lens: as_npz(
        file, {"mtx": lens.K, "dist": lens.D[None], "rvecs": np.array([None, 1]), "img_shape": lens.size[::-1]}
    ),
    "pyyaml": lambda file, lens: file.write_text(
        yaml.dump({"camera_matrix": lens.K.tolist(), "dist_coeff": [lens.D.tolist()], "resolution": lens.size})
    ),
    "python": lambda file, lens: file.write_text(
        f"DIM={lens.size}\nK=np.array({lens.K.tolist()})\nD=np.array({lens.D.tolist()})\n"
    ),
    "matlab json": lambda file, lens: as_json(file, matlab(lens)),
    "matlab R2022b": lambda file, lens: as_json(file, matlab(lens, "K")),
    "matlab struct": lambda file, lens: as_mat(file, {"params": matlab(lens)}),
    "bouguet": lambda file, lens: as_mat(
        file,
        {"fc": lens.intrinsics[:2], "cc": lens.intrinsics[2:], "kc": lens.D, "nx": lens.size[0], "ny": lens.size[1]},
    ),
}


def suffixed(names, marks):
    def tree(left, right, R, t):
        keys = {
            name.format(mark): value
            for lens, mark in zip((left, right), marks, strict=True)
            for name, value in zip(names, (lens.K, lens.D), strict=True)
        }
        return keys | {"R1": np.eye(3), "R2": np.eye(3), "R": R, "T": t}

    return tree


def sections(left, right, R, t):
    cameras = {"right": {"K": right.K, "D": right.D}, "left": {"K": left.K, "D": left.D}}
    return cameras | {"rotation": cv2.Rodrigues(R)[0], "translation": 100 * t, "units": "cm"}


def matlab_pair(left, right, R, t):
    cameras = {"CameraParameters1": matlab(left) | {"WorldUnits": "millimeters"}}
    cameras["CameraParameters2"] = matlab(right) | {"WorldUnits": "millimeters"}
    return cameras | {"RotationOfCamera2": R.T, "TranslationOfCamera2": 1e3 * t}


# Each takes the two lenses, and the R and t from the left camera to the right one.
PAIRS = {
    "opencv": (as_storage(".yml"), suffixed(("M{}", "D{}"), "12")),
    "from zero": (as_json, suffixed(("K{}", "dist{}"), "01")),
    "npz": (as_npz, suffixed(("mtx{}", "dist{}"), "LR")),
    "prefixes": (as_yaml, suffixed(("{}_camera_matrix", "{}_distortion"), ("left", "right"))),
    "sections": (as_json, sections),
    "matlab": (as_mat, matlab_pair),
}
