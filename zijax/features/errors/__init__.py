"""Standard errors beyond the observed information and the two plain sandwiches."""
