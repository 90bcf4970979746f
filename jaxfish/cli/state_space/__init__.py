"""`--method state-space`, of `fit` and of `assess`."""
