"""Large tables whose raw columns lie on the device, which checks and codes them."""
