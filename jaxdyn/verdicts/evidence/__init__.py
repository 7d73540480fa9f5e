"""Measure what the criteria go by, following cells further where need be. It names no regime."""
