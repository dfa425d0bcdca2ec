"""Normal densities."""
