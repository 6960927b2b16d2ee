"""Fits, estimators and spectroscopy."""
