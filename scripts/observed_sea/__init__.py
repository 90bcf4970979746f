"""The fit of the Barents Sea as observed. `__main__` says how to run it."""
