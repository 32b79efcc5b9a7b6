"""Likelihoods and their thresholds."""
