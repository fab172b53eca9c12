"""Solutions and couplings in the user's own terms, and their independent check."""
