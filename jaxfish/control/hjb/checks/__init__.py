"""Whether a solve can be trusted, and messages that name the cause if not."""
