"""The public functions. They take plain arguments, and hand them to the drivers."""
