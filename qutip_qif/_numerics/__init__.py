"""Numerical tools that know nothing of qubits."""
