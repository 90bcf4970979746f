"""How `simulate` steps its paths, and gathers them."""
