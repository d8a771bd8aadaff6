"""What importing jaxode changes in the process: 64-bit floats, and whole loops compiled as one CPU kernel."""

import os
import warnings

import jax

_OPTIONS_FLAG = "--xla_backend_extra_options="
_FUSION_OPTION = "xla_cpu_small_while_loop_byte_threshold"


def with_loop_fusion(flags: str) -> str:
    """Add the loop fusion option to a value of `XLA_FLAGS`, keeping all that it holds."""
    if _FUSION_OPTION in flags:
        return flags
    option = f"{_FUSION_OPTION}=1000000000"
    if _OPTIONS_FLAG not in flags:
        return f"{flags} {_OPTIONS_FLAG}{option}".strip()
    # A second flag of this name would replace the user's, so ours joins the list in theirs.
    before, _, after = flags.rpartition(_OPTIONS_FLAG)
    quote = after[:1] if after[:1] in ("'", '"') else ""
    return f"{before}{_OPTIONS_FLAG}{quote}{option},{after[len(quote) :]}"


def _backend_started() -> bool:
    try:
        from jax._src.xla_bridge import backends_are_initialized
    except ImportError:
        return False
    return backends_are_initialized()


def configure() -> None:
    """Apply both settings, except where the environment already decides."""
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)
    if jax.__version_info__ >= (0, 12) or os.environ.get("JAXODE_LOOP_FUSION") == "0":
        return
    flags = os.environ.get("XLA_FLAGS", "")
    if _FUSION_OPTION not in flags and _backend_started() and jax.default_backend() == "cpu":
        warnings.warn(
            "JAX started before jaxode was imported, so solves on the CPU will be several times slower. "
            "Import jaxode before making any JAX array.",
            stacklevel=3,
        )
    os.environ["XLA_FLAGS"] = with_loop_fusion(flags)
