"""The space-time Fay-Herriot model."""
