"""The tiled computations."""
