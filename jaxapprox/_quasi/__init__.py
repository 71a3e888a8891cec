"""Quasi-interpolation on grids, after Maz'ya and Schmidt."""
