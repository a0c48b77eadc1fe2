"""A predictor that follows the main one, as in ZIP(τ) and COZIGAM."""
