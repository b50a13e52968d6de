"""The Flower server app, and what it keeps on disk."""
