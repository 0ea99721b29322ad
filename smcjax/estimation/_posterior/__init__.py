"""The task `posterior`: its density, its two samplers and its result."""
