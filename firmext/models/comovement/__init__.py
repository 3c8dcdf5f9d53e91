"""Productivity comovement across industries and borders (Vigfusson 2006)."""
