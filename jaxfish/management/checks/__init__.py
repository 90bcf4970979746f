"""What is checked before the closed loop runs, and after."""
