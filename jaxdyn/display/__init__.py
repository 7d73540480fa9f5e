"""What every picture of a result shares, whether matplotlib or a terminal draws it."""
