"""One module or subpackage per structure: arrays in, oracles out."""
