"""Opens what earlier releases stored: their module paths, their state and their operators."""

from torchmnorm._compat import modules, operators  # noqa: F401
