"""Maximum likelihood: the search, the information at its end, and the public result."""
