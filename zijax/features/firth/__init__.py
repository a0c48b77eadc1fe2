"""Jeffreys' penalty, which keeps the estimates finite under separation (Firth, 1993)."""
