"""From a model to a plan: normalise, recognise structure, estimate work, choose a method."""
