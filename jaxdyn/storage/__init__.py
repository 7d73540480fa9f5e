"""Results in memory and on disk: their formats, and whose they are."""
