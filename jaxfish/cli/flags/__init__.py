"""Each command's arguments and help, as a dataclass that the command's `run` is given.

Nothing here imports JAX, pandas or the rest of jaxfish, so that `--help` need not wait for them.
"""
