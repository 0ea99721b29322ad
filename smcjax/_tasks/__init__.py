"""The one scan over time, and the tasks that need nothing more."""
