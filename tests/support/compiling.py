"""Counts what XLA is asked to compile."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Gives a list of the programs that are compiled within, or taken from JAX's own cache."""
    names = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
