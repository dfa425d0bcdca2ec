"""The normal model confined to a box."""
