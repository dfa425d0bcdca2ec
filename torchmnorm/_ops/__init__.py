"""The kernels as functional torch operators on rows: see _plumbing/."""

from torchmnorm._ops import box, box_format_1
from torchmnorm._ops.checks import require, require_covariance
from torchmnorm._ops.density import density
from torchmnorm._ops.matrices import square_root, sweep
from torchmnorm._ops.products import matvec
from torchmnorm._ops.special import log_quantile, scaled_tail
from torchmnorm._ops.student import student_log_cdf
from torchmnorm._ops.truncated import truncated_moments, truncated_sample

__all__ = [
    "box",
    "box_format_1",
    "density",
    "log_quantile",
    "matvec",
    "require",
    "require_covariance",
    "scaled_tail",
    "square_root",
    "student_log_cdf",
    "sweep",
    "truncated_moments",
    "truncated_sample",
]
