"""What is known about a kind of cell: its curves, its circuit and its profile file."""
