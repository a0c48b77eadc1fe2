"""Monte Carlo studies: scenarios, the replicate that runs on the device, and the results."""
