"""Weighted point clouds."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from motlang.language import inputs as arrays
from motlang.language.errors import ModelError
from motlang.plot.canvas import axes
from motlang_backends.layout import Array

# The markers' total area and the largest one, in points squared.
_INK, _LARGEST_MARKER = 5_000.0, 60.0


def barycenter(result: Any, inputs: Iterable[Any] = (), *, ax: Any = None) -> Any:
    """The `.points` of a result with areas in proportion to its `.masses`, over the `inputs`.

    Points of one coordinate are drawn as stems, and of those with more, the first two are shown.
    """
    if not (hasattr(result, "points") and hasattr(result, "masses")):
        raise ModelError("barycenter takes the result of mot.models.barycenter")
    points, masses = _cloud(result.points), np.asarray(result.masses, float)
    clouds = list(map(_cloud, inputs))
    if any(cloud.shape[1] != points.shape[1] for cloud in clouds):
        raise ModelError("the inputs and the barycenter have different dimensions")
    ax, planar = axes(ax), points.shape[1] > 1
    for index, cloud in enumerate(clouds):
        height = cloud[:, 1] if planar else np.zeros(len(cloud))
        ax.scatter(cloud[:, 0], height, s=10, color=f"C{index % 10}", alpha=0.5, linewidths=0)
    if planar:
        areas = masses * min(_INK / masses.sum(), _LARGEST_MARKER / masses.max())
        ax.scatter(*points[:, :2].T, s=areas, color="black", linewidths=0, label="barycenter")
        ax.set_aspect("equal")
    else:
        ax.vlines(points[:, 0], 0, masses, color="black", label="barycenter")
        ax.set_ylabel("mass")
    return ax


def _cloud(points: Any) -> Array:
    cloud = arrays.numeric(points, "a cloud's points")
    if cloud.ndim not in (1, 2) or not cloud.size:
        raise ModelError(f"a cloud has shape (n,) or (n, d), not {cloud.shape}")
    return cloud.reshape(len(cloud), -1)
