"""Maximum likelihood: the task `fit`, its stages and its result."""
