"""Grids, rounds, devices and storage. Nothing here knows a particular model."""
