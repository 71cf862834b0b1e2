"""Covariances, informations and curvatures over the two direction cosines.

They are held as three plain numbers, on which Python is several times quicker than NumPy.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from drivers.support.numpy_types import Floats

Point = tuple[float, float]
_LEAST = math.ulp(0.0) ** 0.5
_ROUNDING = 1e-14  # of the squared trace: a smaller determinant has no digits left


class Symmetric(NamedTuple):
    """The 2x2 matrix S = [[xx, xy], [xy, yy]]."""

    xx: float
    xy: float
    yy: float

    @staticmethod
    def of(matrix: Floats) -> "Symmetric":
        """From its top left corner."""
        top, second = matrix.tolist()[:2]
        return Symmetric(top[0], top[1], second[1])

    @staticmethod
    def outer(u: float, v: float) -> "Symmetric":
        return Symmetric(u * u, u * v, v * v)

    def plus(self, other: "Symmetric", weight: float = 1.0) -> "Symmetric":
        (xx, xy, yy), (dxx, dxy, dyy) = self, other
        return Symmetric(xx + weight * dxx, xy + weight * dxy, yy + weight * dyy)

    def times(self, u: float, v: float) -> Point:
        xx, xy, yy = self
        return xx * u + xy * v, xy * u + yy * v

    def along(self, u: float, v: float) -> float:
        """pᵀ S p, for p = (u, v)."""
        xx, xy, yy = self
        return xx * u * u + 2.0 * xy * u * v + yy * v * v

    def mapped(self, first: Point, second: Point) -> "Symmetric":
        """A S Aᵀ, where A has these rows."""
        (a, b), (c, d), (xx, xy, yy) = first, second, self
        x, y = xx * a + xy * b, xy * a + yy * b
        return Symmetric(x * a + y * b, x * c + y * d, xx * c * c + 2.0 * xy * c * d + yy * d * d)

    def trace_with(self, other: "Symmetric") -> float:
        """Of the two matrices' product."""
        return self.xx * other.xx + 2.0 * self.xy * other.xy + self.yy * other.yy

    def inverse(self, freedom: Sequence[Point]) -> "Symmetric":
        """Within the span of one or two unit vectors. It is huge if S is singular to rounding."""
        if len(freedom) == 1:
            ((u, v),) = freedom
            scale = max(self.along(u, v), _LEAST) ** -0.5
            return Symmetric.outer(scale * u, scale * v)
        xx, xy, yy = self
        determinant = max(xx * yy - xy * xy, _ROUNDING * (xx + yy) ** 2, _LEAST)
        return Symmetric(yy / determinant, -xy / determinant, xx / determinant)
