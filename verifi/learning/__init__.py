"""Data readers, models and local training."""
