"""Presets, YAML and plug-ins: from what a user writes to a validated `Config` and installed code."""
