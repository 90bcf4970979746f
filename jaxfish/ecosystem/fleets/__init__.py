"""Adaptive fleets on stocks by age, in yearly steps."""
