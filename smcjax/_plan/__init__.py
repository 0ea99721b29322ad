"""Chooses a method, from what a model's code shows and from trial runs, and says why."""
