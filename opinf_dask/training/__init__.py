"""Model selection, validation and the adaptive loop."""
