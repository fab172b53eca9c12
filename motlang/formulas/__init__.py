"""What formulas mean: direct evaluation and algebra. Nothing here knows of oracles."""
