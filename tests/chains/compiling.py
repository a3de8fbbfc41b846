import jax


def run_portably(traced, *arguments):
    """Check that a program lowers for CUDA with no library call, and run it here."""
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    return jax.device_get(traced.lower().compile()(*arguments))
