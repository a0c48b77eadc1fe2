"""Padded shapes, seeds and the batch runner."""
