"""Filter functions and perturbative response."""
