"""What the operators are built from: registration, the layout of rows, and errors."""
