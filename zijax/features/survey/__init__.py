"""Survey designs: sampling weights, strata, primary units and replicate weights."""
