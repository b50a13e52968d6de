"""The Flower client app, and what it keeps on disk."""
