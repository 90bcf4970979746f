"""What a working session has around the computations: the cache, progress and Ctrl-C."""
