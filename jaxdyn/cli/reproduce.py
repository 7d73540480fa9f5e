def reproduce() -> None:
    """."""
