"""Runs and scans: QuTiP's solvers, and the division of work."""
