"""Noise spectra, random traces and collapse operators."""
