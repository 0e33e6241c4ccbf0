"""Design-based estimates from plots."""
