"""The fitted model, its tables and its file format."""
