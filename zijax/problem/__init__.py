"""A model's specification, the protocol of features, and both bound to data."""
