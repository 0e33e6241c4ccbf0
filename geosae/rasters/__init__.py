"""Raster statistics by polygon."""
