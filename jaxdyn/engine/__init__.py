"""A job, its grid, its tiles and their legs."""
