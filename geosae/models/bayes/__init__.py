"""Hierarchical Bayes Fay-Herriot, and what the Bayesian models share."""
