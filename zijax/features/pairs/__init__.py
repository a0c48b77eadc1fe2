"""Laws of two counts."""
