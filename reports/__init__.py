"""Pages and charts, drawn from records."""
