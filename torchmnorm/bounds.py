"""The bounds of the paper's section "Bounds", on log F(x) = log P(X <= x) and its gradient."""

from torchmnorm._functions.bounds import log_cdf_grad_upper, log_cdf_lower

__all__ = ["log_cdf_grad_upper", "log_cdf_lower"]
