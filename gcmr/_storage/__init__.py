"""Saved state: its records, its format and its migrations."""
