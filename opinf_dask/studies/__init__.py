"""Matrix files, the study file and the command line."""
