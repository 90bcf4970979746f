"""The best control at one node."""
