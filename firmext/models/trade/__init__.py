"""Importing and exporting (Kasahara and Lapham 2005)."""
