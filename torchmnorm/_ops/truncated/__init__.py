"""Draws and expectations of the truncated distribution."""
