"""Least squares, tuning and fitting, written once for every family."""
