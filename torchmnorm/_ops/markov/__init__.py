"""The operators for a Markov covariance, which is packed as `Kind` in csrc/api/box.h says."""
