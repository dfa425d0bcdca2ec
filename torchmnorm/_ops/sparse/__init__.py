"""The operators on X = A u + noise, where A and the precision of u are sparse."""
