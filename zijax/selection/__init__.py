"""Penalized fits, and the refit of the terms that a method chose."""
