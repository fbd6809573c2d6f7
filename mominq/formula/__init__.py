"""From formulas and data frames to design arrays. The public part is `mominq.formula.api`."""
