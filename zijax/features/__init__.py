"""One folder for each feature. `zijax/registry.py` lists them."""
