"""Parts of a command's report that are a job of their own."""
