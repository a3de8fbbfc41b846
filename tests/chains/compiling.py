import jax


def run_portably(traced, *arguments):
    """Check that a program lowers for CUDA with no library call, and run it here.

    It runs only once, so optimising its machine code would take longer than it saves.
    """
    assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    compiled = traced.lower().compile({"xla_backend_optimization_level": 0})
    return jax.device_get(compiled(*arguments))
