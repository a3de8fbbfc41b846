import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """A list that gets the name of each program compiled, or fetched from a cache on disk."""
    names = []

    def note(event, seconds, fun_name=None, **details):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
