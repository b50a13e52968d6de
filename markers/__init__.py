"""What a leaver tests a model with: the paper's markers and metrics."""
