"""When a cell is done, and which regime it is in."""
