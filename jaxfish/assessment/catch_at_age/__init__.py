"""Numbers and fishing mortality from the catch at age, on plain arrays."""
