"""Model files, and the tables and images that they and the command line read."""
