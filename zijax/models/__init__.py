"""Links, inflation, truncation and the rows that a likelihood runs over."""
