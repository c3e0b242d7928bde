"""Sandwich covariances, small-sample corrections and tests."""
