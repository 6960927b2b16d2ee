"""Fits, estimators, spectroscopy and the comparison of protocols."""
