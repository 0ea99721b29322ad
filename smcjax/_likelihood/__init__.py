"""The one log-likelihood of the estimators: a model, a series or a panel, and free parameters."""
