"""The plain and the spatial Fay-Herriot model, and what the other area-level ones build on."""
