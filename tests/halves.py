"""Dealing the long tests into two halves, one for each line of CI."""

from itertools import groupby


def deal(test_ids):
    """The half, 1 or 2, of each test. A function with several cases has some in both."""
    halves = {}
    for turn, (_, cases) in enumerate(groupby(test_ids, key=lambda test_id: test_id.partition("[")[0])):
        for position, test_id in enumerate(cases):
            # Plain alternation would give one half every case in which the last flag is true.
            halves[test_id] = 1 + (turn + position.bit_count()) % 2
    return halves
