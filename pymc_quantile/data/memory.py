"""Refusing a request that would not fit in memory, before any of it is allocated."""

import math
import mmap
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Real
from pathlib import Path

DEFAULT_MEMORY_LIMIT = "4 GB"

MemoryLimit = float | str | None

_PREFIXES = ("", "k", "m", "g", "t")
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


class MemoryLimitError(MemoryError, ValueError):
    """A request would take more memory than ``memory_limit``, or the process, allows."""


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
        raise ValueError(
            f"`memory_limit` must be a positive number of bytes, text such as '8 GB', or None; got {limit!r}."
        )
    return size


def _as_text(n_bytes: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"


@cache
def _fixed_caps() -> dict[str, int]:
    """Caps on resident memory, as far as this system tells them."""
    caps = {}
    with suppress(AttributeError, OSError, ValueError):
        caps["the machine's memory"] = os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            caps["the container's memory"] = int(Path("/sys/fs/cgroup", name).read_text())
    return {name: cap for name, cap in caps.items() if cap > 0}


def _room() -> tuple[float, str]:
    """How many more bytes this process can have, and what sets that."""
    mapped = resident = data = 0
    with suppress(OSError, ValueError):
        pages = Path("/proc/self/statm").read_text().split()
        mapped, resident, data = (int(pages[field]) * mmap.PAGESIZE for field in (0, 1, 5))
    caps = [(name, cap, resident) for name, cap in _fixed_caps().items()]
    with suppress(ImportError):
        import resource

        for kind, flag, used in ((resource.RLIMIT_AS, "v", mapped), (resource.RLIMIT_DATA, "d", data)):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                caps.append((f"the cap on this process (`ulimit -{flag}`)", cap, used))
    rooms = [(max(cap - used, 0), f"{name}, {_as_text(cap)}") for name, cap, used in caps]
    return min(rooms, default=(math.inf, ""))


def _sentence(words: str) -> str:
    return f"{words[:1].upper()}{words[1:].rstrip('.')}"


def usable_bytes(limit: MemoryLimit) -> float:
    """The limit, or what is left to the process if that is less."""
    return min(limit_in_bytes(limit), _room()[0])


def check_memory(n_bytes: float, limit: MemoryLimit, what: str, remedy: str) -> None:
    """Raise `MemoryLimitError` if ``what`` (a noun phrase) needs more than ``limit``, or than the process can have.

    ``remedy`` is a sentence that says how to shrink the request.
    """
    allowed = limit_in_bytes(limit)
    room, cap = _room()
    need = f"{_sentence(what)} would take about {_as_text(n_bytes)}"
    if n_bytes > room:
        also = f", and the memory limit is {_as_text(allowed)}" if n_bytes > allowed else ""
        raise MemoryLimitError(
            f"{need}{also}. {_sentence(remedy)}. A higher `memory_limit=` alone will not help: only "
            f"{_as_text(room)} is left of {cap}."
        )
    if n_bytes > allowed:
        raise MemoryLimitError(
            f"{need}, and the memory limit is {_as_text(allowed)}. {_sentence(remedy)}. If the machine has room, "
            "raise the limit with `memory_limit=` (bytes, text such as '16 GB', or None for no limit)."
        )


@contextmanager
def refusing_failed_allocations(what: str, remedy: str) -> Iterator[None]:
    """Turn an allocation that fails in spite of the estimates into a `MemoryLimitError`."""
    try:
        yield
    except MemoryLimitError:
        raise
    except MemoryError as error:
        cap = _room()[1] or "the machine's memory"
        raise MemoryLimitError(
            f"{_sentence(what)} ran out of memory, whatever `memory_limit` allows: the bound is {cap}. "
            f"{_sentence(remedy)}."
        ) from error
