"""Refusing a request that would not fit in memory, before any of it is allocated."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

DEFAULT_MEMORY_LIMIT = "4 GB"
MemoryLimit = float | str | None
_PREFIXES = ("", "k", "m", "g", "t")
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


class MemoryLimitError(MemoryError, ValueError):
    """A request would take more memory than ``memory_limit`` allows, or than there is."""


def limit_in_bytes(limit: MemoryLimit) -> float:
    """Read a limit given as bytes, as text such as ``"8 GB"``, or as None for no limit."""
    if limit is None:
        return math.inf
    size = math.nan
    if isinstance(limit, str) and (match := _SIZE.fullmatch(limit)):
        number, prefix, binary = match.groups("")
        size = float(number) * (1024 if binary else 1000) ** _PREFIXES.index(prefix.lower())
    elif isinstance(limit, Real) and not isinstance(limit, bool):
        size = float(limit)
    if not size > 0:
        raise ValueError(f"`memory_limit` must be a size, such as 8e9 or '8 GB', or None; got {limit!r}.")
    return size


def _as_text(n_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"


def _sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].rstrip('.')}"


def check_memory(n_bytes: float, limit: MemoryLimit, what: str, remedy: str) -> None:
    """Refuse ``what``, a noun phrase, if it needs more than ``limit``. ``remedy`` says how to shrink the request."""
    allowed = limit_in_bytes(limit)
    if n_bytes > allowed:
        raise MemoryLimitError(
            f"{_sentence(what)} would take about {_as_text(n_bytes)}, and the memory limit is {_as_text(allowed)}. "
            f"{_sentence(remedy)}. If the machine has room, raise the limit with `memory_limit=` (bytes, text such "
            "as '16 GB', or None for no limit)."
        )


@contextmanager
def refusing_failed_allocations(what: str, remedy: str) -> Iterator[None]:
    """Turn an allocation that fails in spite of the estimates into a `MemoryLimitError`."""
    try:
        yield
    except MemoryLimitError:
        raise
    except MemoryError as error:
        raise MemoryLimitError(f"{_sentence(what)} ran out of memory. {_sentence(remedy)}.") from error
