"""One scientific question per file."""
