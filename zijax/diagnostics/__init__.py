"""How well a model fits: residuals, frequencies and influence."""
