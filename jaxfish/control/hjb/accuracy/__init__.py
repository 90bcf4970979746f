"""How far a solution is from the exact one, and the grid that brings it near enough."""
