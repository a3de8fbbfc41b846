import gc
import os
import time
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

# The tests spend their time compiling programs that run once, so they ask for quick code instead
# of fast code. `XLA_FLAGS= pytest` runs them on the code that users get.
flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if jax.__version__.startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", flags)

# Much time would otherwise go on searching JAX's caches for garbage, and on source locations.
gc.set_threshold(100_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def keep_out_of_the_users_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(autouse=True)
def release_programs_in_time():
    """Each compiled program maps memory of its own, and Linux allows a process 65,530 mappings."""
    start = time.perf_counter()
    yield
    # Counting takes a moment, and a quick test has compiled little.
    maps, is_quick = Path("/proc/self/maps"), time.perf_counter() - start < 0.5
    if not is_quick and maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def as_in_a_kernel():
    """Lenient promotion, as for private functions, which only ever run inside a kernel."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield
