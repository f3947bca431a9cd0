import numpy as np
import pytest
from scipy import stats

from pymc_quantile.data.memory import DEFAULT_MEMORY_LIMIT, check_memory, limit_in_bytes
from pymc_quantile.data.tabulate import tabulate


@pytest.mark.parametrize(
    ("limit", "size"),
    [
        (DEFAULT_MEMORY_LIMIT, 4e9),
        ("1.5gb", 1.5e9),
        ("2 MiB", 2**21),
        ("8G", 8e9),
        (100, 100),
        (None, np.inf),
    ],
)
def test_ways_to_give_a_limit(limit, size):
    assert limit_in_bytes(limit) == size


@pytest.mark.parametrize("limit", ["lots", "8 GBs", 0, -1, np.nan, True, [1]])
def test_bad_limits(limit):
    with pytest.raises(ValueError, match="`memory_limit` must be"):
        tabulate([1], memory_limit=limit)


@pytest.mark.parametrize("kind", [MemoryError, ValueError])
def test_the_refusal_gives_estimate_limit_and_remedy(kind):
    check_memory(4e9, "4 GB", "the draws", "Take fewer.")
    with pytest.raises(kind, match=r"The draws .* 12\.5 GB, .* is 4 GB\. Take fewer\. .*`memory_limit=`"):
        check_memory(12.5e9, "4 GB", "the draws", "Take fewer.")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": np.arange(1000), "support": range(10**6)}, "1,000 groups on 1,000,000 support .* 8 GB"),
        ({"group": np.arange(1000), "support": 10**8}, "800 GB"),
        ({"support": range(10**12)}, "8 TB"),
        ({"group": np.arange(1000), "memory_limit": "1 kB"}, "coarser support"),
        ({"noise": stats.norm(), "support": range(10**6)}, "1,000 noisy readings"),
    ],
)
def test_tables_that_would_not_fit_are_refused(options, message):
    with pytest.raises(MemoryError, match=message):
        tabulate(np.zeros(1000), **options)
