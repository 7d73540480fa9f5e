"""What is measured of each cell, a file per quantity. `measure.py` says what such a file holds."""
