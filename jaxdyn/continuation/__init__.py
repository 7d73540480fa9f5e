"""Newton's method and pseudo-arclength continuation, for the residual of any problem."""
