"""The compiled loops and their tables."""
