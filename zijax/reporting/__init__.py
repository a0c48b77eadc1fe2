"""Finished results: tables of several fits, pooled imputations, and scores on new data."""
