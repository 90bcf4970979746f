"""What `jit` knows and JAX does not publish. Where JAX has moved it, programs go through `jit`."""

try:
    from jax._src.config import trace_context, trace_context_names
    from jax._src.core import trace_state_clean
    from jax._src.util import cache
except ImportError:
    AVAILABLE = False
else:
    AVAILABLE = True

    @cache()
    def memo_for_settings() -> dict:
        """A table for each set of JAX's settings, until `jax.clear_caches()`."""
        return {}

    @cache(trace_context_in_key=False)
    def memo(purpose: str) -> dict:
        """A table that lasts as long as JAX's own traces, until `jax.clear_caches()`."""
        return {}


def tracing_settings() -> dict[str, object]:
    """The settings for which `jit` traces afresh, with those that a `with` block has made."""
    return dict(zip(trace_context_names(), trace_context(), strict=True))


def outside_transformations() -> bool:
    return trace_state_clean()
