"""The models that the functions, distributions and layers share."""
