"""From a file or from keys to a checked system."""
