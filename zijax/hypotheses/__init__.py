"""Wald, likelihood-ratio, score and Vuong tests."""
