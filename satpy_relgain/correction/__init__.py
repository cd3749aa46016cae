"""What is applied to the pixels, and the safety check on it."""
