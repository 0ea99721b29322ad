"""The model, its context, its data and simulation."""
