"""Policy evaluation: the linear solver, and the methods that it is made of."""
