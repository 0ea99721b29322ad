"""Estimators of parameters, beyond `smcjax.fit`."""

__all__: list[str] = []
