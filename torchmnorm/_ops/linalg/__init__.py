"""Products, sweeps and roots of matrices."""
