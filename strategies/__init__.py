"""Aggregation rules, and the unlearning methods that wrap them."""
