"""Trends and forecasts from repeated visits to plots."""
