"""Variables, expressions, atoms and constraints. They declare, and compute nothing."""
