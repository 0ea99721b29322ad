"""The filtering methods."""
