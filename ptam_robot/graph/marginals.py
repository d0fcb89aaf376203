"""Each keyframe's covariance against the first of its segment, as the graph's marginal.

An adjustment of the whole map gives all of them. A local one gives those of its new keyframes against the fixed ones,
whose own covariance they inherit. That is the honest figure, since it leaves the errors of the fixed ones as they are.
"""

import numpy as np

from ptam_robot.geometry.poses import invert, skews
from ptam_robot.graph.bundle.joint import Graph
from ptam_robot.graph.links import as_factors
from ptam_robot.kernels.arrays import Array
from ptam_robot.map.draft import Draft
from ptam_robot.map.tables import rows


class Marginals:
    """Follows one draft. It keeps each covariance in its keyframe's own axes and scale, so the map may move."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._own = np.zeros((0, 6, 6))
        self._settled = 0  # So many keyframes were in the last adjustment of the whole map.

    def take(self, graph: Graph, whole: bool) -> None:
        """Read the marginals of an adjustment, which was of the `whole` map or of a window."""
        draft, problem, keyframes = self._draft, graph.problem, graph.blocks.keyframes
        # The chain of links stands in for whatever the graph leaves free, such as the scale of a map without metres.
        a, b, dead_reckoned, _ = draft.links
        inside = np.bincount(keyframes, minlength=len(draft.keyframes)) > 0
        chain = rows(draft.links, inside[a] & inside[b] & (dead_reckoned | (b == a + 1)))
        covariances = graph.pose_marginals(as_factors(draft, chain))
        if not np.isfinite(covariances).all():
            return
        self._extend()
        if not whole:
            views = np.bincount(problem.keyframe, minlength=len(keyframes))
            fixed = keyframes[np.argmax(np.where(problem.free, -1, views))]
            covariances += self._carried(int(fixed), keyframes)
        new = whole | (problem.free & (keyframes >= self._settled))
        self._store(keyframes[new], covariances[new])
        self._settled = len(draft.keyframes) if whole else self._settled

    def in_world(self) -> Array:
        """Return the covariance of each keyframe's twist in the world's axes, which turns about the origin."""
        self._extend()
        return self._in_world(np.arange(len(self._own)))

    def _extend(self) -> None:
        """Give each keyframe that has been in no adjustment the covariance of its link to an earlier one."""
        draft, known = self._draft, len(self._own)
        self._own = np.concatenate([self._own, np.zeros((len(draft.keyframes) - known, 6, 6))])
        for keyframe in np.arange(known, len(self._own))[:, None]:
            if len(link := as_factors(draft, rows(draft.links, np.flatnonzero(draft.links.b == keyframe)[:1]))):
                self._store(keyframe, self._carried(int(link.a[0]), keyframe))
                weight = link.weight[0].diagonal() * np.repeat([draft.local_scale[keyframe[0]], 1], 3)
                self._own[keyframe] += np.diag(weight**-2)

    def _carried(self, fixed: int, keyframes: Array) -> Array:
        """Return what the error of a fixed keyframe, and that of the scale around it, does to these."""
        draft = self._draft
        positions = invert(draft.T_keyframe_world[np.append(keyframes, fixed)])[:, :3, 3]
        stretch = np.zeros((len(keyframes), 6))
        stretch[:, :3] = draft.scale_sigma[fixed] * (positions[:-1] - positions[-1])
        return self._in_world(np.array([fixed])) + stretch[:, :, None] * stretch[:, None]

    def _in_world(self, keyframes: Array) -> Array:
        J = _adjoints(invert(self._draft.T_keyframe_world[keyframes]))
        J[:, :, :3] *= self._draft.local_scale[keyframes, None, None]
        return J @ self._own[keyframes] @ J.transpose(0, 2, 1)

    def _store(self, keyframes: Array, in_world: Array) -> None:
        J = _adjoints(self._draft.T_keyframe_world[keyframes])
        J[:, :3] /= self._draft.local_scale[keyframes, None, None]
        self._own[keyframes] = J @ in_world @ J.transpose(0, 2, 1)


def _adjoints(T: Array) -> Array:
    J = np.zeros((len(T), 6, 6))
    J[:, :3, :3] = J[:, 3:, 3:] = T[:, :3, :3]
    J[:, :3, 3:] = skews(T[:, :3, 3]) @ T[:, :3, :3]
    return J
