"""The extension, and what operators are built from: autograd, rows, reports and stored state."""
