"""What a user writes, and how the solver reads it."""
