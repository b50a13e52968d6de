"""What a leaver tests a model with: markers, metrics, the tracer and the verdict."""
