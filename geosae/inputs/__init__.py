"""Checks and readers for what users bring: frames, ids, geometry and files."""
