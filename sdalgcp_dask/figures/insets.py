"""Finding the parts of a map whose areas are too small to see, such as cities."""

import numpy as np
from scipy.spatial import KDTree

from sdalgcp_dask.arrays import Floats
from sdalgcp_dask.inputs.vectors import Frame

_MOST_INSETS = 3
_SMALL = 1 / 50  # of the map's longer side
_SEARCHED = 1 / 14  # of that side: the window in which small areas are counted
_WIDEST = 1 / 5
_AREAS_ACROSS = 45
_FEWEST_AREAS = 4


def inset_frames(frame: Frame, bounds: Floats) -> list[Frame]:
    """Squares around the densest groups of small areas, from the areas' boxes (n, 4)."""
    low, high = frame.bounds.reshape(2, 2)
    scales = np.array(frame.space.scales((low + high)[1] / 2))
    length = ((high - low) * scales).max()
    sides = np.sqrt(((bounds[:, 2:] - bounds[:, :2]) * scales).prod(axis=1))
    is_small = sides < _SMALL * length
    centres = (bounds[is_small, :2] + bounds[is_small, 2:]) / 2 * scales
    sides = sides[is_small]
    frames: list[Frame] = []
    while len(frames) < _MOST_INSETS and len(centres) >= _FEWEST_AREAS:
        tree = KDTree(centres)
        candidates = centres[:: -(-len(centres) // 2000)]
        counts = tree.query_ball_point(candidates, _SEARCHED * length / 2, p=np.inf, return_length=True)
        if counts.max() < _FEWEST_AREAS:
            break
        group = tree.query_ball_point(candidates[counts.argmax()], _SEARCHED * length / 2, p=np.inf)
        middle = centres[group].mean(axis=0)
        half = min(np.median(sides[group]) * min(_AREAS_ACROSS, 6 * np.sqrt(len(group))), _WIDEST * length) / 2
        frames.append(Frame(frame.space, np.r_[(middle - half) / scales, (middle + half) / scales]))
        is_far = np.abs(centres - middle).max(axis=1) > max(2 * half, _SEARCHED * length)
        centres = centres[is_far]
        sides = sides[is_far]
    return sorted(frames, key=lambda each: -each.bounds[1])
