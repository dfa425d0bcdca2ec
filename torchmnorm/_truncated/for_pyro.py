"""What `truncate` gives for a distribution with Pyro's mixin. Only such a one imports this."""

from pyro.distributions.torch_distribution import TorchDistributionMixin

from torchmnorm._truncated.distribution import TruncatedMultivariateNormal


class PyroTruncatedMultivariateNormal(TruncatedMultivariateNormal, TorchDistributionMixin):
    """A `TruncatedMultivariateNormal` that `pyro.sample` takes."""
