"""What comes before a state-space fit: its data, its reading of the model, and its start."""
