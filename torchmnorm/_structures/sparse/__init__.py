"""Covariances of the form A Q^-1 A' + D, with sparse A and Q, and sums of any terms."""
