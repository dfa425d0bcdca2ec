"""The multivariate normal distribution confined to a box."""

from torchmnorm._truncated import divergence as divergence  # registers kl_divergence
from torchmnorm._truncated.distribution import TruncatedMultivariateNormal

__all__ = ["TruncatedMultivariateNormal"]
