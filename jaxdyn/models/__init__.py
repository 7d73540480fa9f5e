"""The built-in models, written with the same decorators as anyone's own."""

from jaxdyn.models.catalogue import get, names

__all__ = ["get", "names"]
