"""Arrays in, arrays out: the solver, special functions and parallel maps."""
