"""The benchmarks of one feature each. A module names its sections in SPEED and ACCURACY."""
