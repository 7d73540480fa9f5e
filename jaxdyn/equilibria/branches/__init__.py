"""Follow fixed points as parameters change, and find their bifurcations."""
