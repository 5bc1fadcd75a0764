"""A quadratic function of a point, which stands for the slowly changing error of a cheap rule."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Correction:
    center: np.ndarray
    constant: float
    linear: np.ndarray
    hessian: np.ndarray

    @classmethod
    def fitted(cls, points: np.ndarray, values: np.ndarray, gradients: np.ndarray) -> "Correction":
        """To the gradients. The values give only its constant, so they can test the rest."""
        center, linear = points.mean(axis=0), gradients.mean(axis=0)
        hessian = np.linalg.pinv(points - center, rcond=1e-12) @ (gradients - linear)
        hessian = (hessian + hessian.T) / 2
        constant = np.mean(values - cls(center, 0.0, linear, hessian)(points))
        return cls(center, float(constant), linear, hessian)

    def __call__(self, points: Any) -> Any:
        away = points - self.center
        return self.constant + (away * (self.linear + away @ self.hessian / 2)).sum(axis=-1)

    def gradient(self, points: np.ndarray) -> np.ndarray:
        return self.linear + (points - self.center) @ self.hessian
