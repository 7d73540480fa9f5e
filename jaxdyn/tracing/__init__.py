"""Trace a model into jaxprs, JAX's programs, and find out from those what the model does."""
