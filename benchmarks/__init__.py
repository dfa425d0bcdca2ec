"""Speed and accuracy beside the peers. Run from the repository's root: see the Makefile."""
