"""What an assessor checks before believing a result. Each doubt is a warning."""
