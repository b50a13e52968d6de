"""Reads users' tables, from their files to their samples."""
