"""A small network for handwritten digits, trained with NumPy."""
