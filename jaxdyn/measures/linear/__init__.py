"""A step, linearised: the tools of the measures and verdicts that follow small changes."""
