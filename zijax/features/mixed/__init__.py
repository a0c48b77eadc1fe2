"""Normal random effects, and a latent AR(1) state."""
