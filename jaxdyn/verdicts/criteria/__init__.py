"""The criteria: pure functions of evidence, with a number for each cell. They run no model."""
