"""What is applied to the pixels, and the last check on it."""
