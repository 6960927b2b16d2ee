"""QuTiP's solvers, the batch engine, scans and physical models."""
