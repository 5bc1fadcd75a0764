"""The covariance structures of a term's effects, one to a file. Plain mathematics on arrays."""

from pmglmm.covariance.ar1 import Autoregressive
from pmglmm.covariance.base import Covariance
from pmglmm.covariance.cs import CompoundSymmetry
from pmglmm.covariance.diag import Diagonal
from pmglmm.covariance.homcs import HomogeneousSymmetry
from pmglmm.covariance.ou import OrnsteinUhlenbeck
from pmglmm.covariance.rr import ReducedRank
from pmglmm.covariance.us import Unstructured

STRUCTURES: dict[str, type[Covariance]] = {
    "us": Unstructured,
    "diag": Diagonal,
    "cs": CompoundSymmetry,
    "homcs": HomogeneousSymmetry,
    "ar1": Autoregressive,
    "ou": OrnsteinUhlenbeck,
    "rr": ReducedRank,
}

__all__ = ["STRUCTURES", "Covariance"]
