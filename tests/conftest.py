import os

import hypothesis
import jax

import jaxode  # noqa: F401  It must set XLA up before any array is made.

os.environ.setdefault("MPLBACKEND", "agg")
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")
jax.config.update("jax_numpy_rank_promotion", "raise")
