"""Box probabilities and their quantiles."""
