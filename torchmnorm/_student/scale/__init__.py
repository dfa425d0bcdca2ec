"""The integral over the scale S. `integrand` defines it, and `probability` is the way in."""
