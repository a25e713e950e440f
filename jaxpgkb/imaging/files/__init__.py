"""Pictures in files, for the command line."""
