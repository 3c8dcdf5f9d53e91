"""Exporter productivity, corrected for markups (Burger and Kostevc 2006)."""
