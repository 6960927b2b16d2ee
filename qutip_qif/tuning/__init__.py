"""Designs that are found by search."""
