"""The Hamilton-Jacobi-Bellman equation, solved by policy iteration."""
