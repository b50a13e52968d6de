"""Simulation, misbehaving parties and studies."""
