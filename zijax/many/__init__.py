"""One model fitted to many responses, or to many groups of rows."""
