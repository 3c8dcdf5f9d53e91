"""Sunk costs of exporting (Das, Roberts and Tybout 1998)."""
