"""Models of the plots themselves: the nested error model, and trends from repeated visits."""
