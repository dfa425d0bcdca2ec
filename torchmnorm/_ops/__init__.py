"""The kernels as torch operators on rows, one folder a family, with their derivatives."""
