"""Fits and predictions of data that are read a piece at a time."""
