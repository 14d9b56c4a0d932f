"""How much memory this process may use."""

import functools


@functools.cache
def memory_limit() -> int:
    """Bytes of physical memory, or less where a container or a batch job sets a limit."""
    from distributed.system import MEMORY_LIMIT

    return int(MEMORY_LIMIT)
