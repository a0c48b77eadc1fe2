"""Padded shapes and the batch runner."""
