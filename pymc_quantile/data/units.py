"""The units that were sampled: clusters of rows, within strata."""

from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.faults import count_of, show_some
from pymc_quantile.data.reading.labels import ONLY_GROUP, in_order


class Units(NamedTuple):
    """Each unit's key is its stratum's label and its cluster's. Without clusters, a unit is a whole stratum."""

    position: dict[Hashable, int]
    stratum: Ints  # by position
    strata: list[Hashable]
    are_clusters: bool

    @classmethod
    def of(cls, keys: Collection[Any], are_clusters: bool = True) -> Self:
        """Refuses clusters that could show no variance, or that are in two strata."""
        keys = in_order(keys)
        strata = {label: place for place, label in enumerate(dict.fromkeys(key[0] for key in keys))}
        stratum = np.array([strata[key[0]] for key in keys], np.int64)
        units = cls({key: place for place, key in enumerate(keys)}, stratum, list(strata), are_clusters)
        if are_clusters:
            if shared := [label for label, n in Counter(key[1] for key in keys).items() if n > 1]:
                raise ValueError(
                    "A cluster must lie in one stratum, but `cluster` has labels that are in several: "
                    f"{show_some(shared)}. If clusters are numbered afresh in each stratum, give both columns, as "
                    "`cluster=[strata, cluster]`."
                )
            units.check_sizes(np.bincount(stratum), "cluster")
        return units

    def check_sizes(self, sizes: Floats | Ints, noun: str) -> None:
        """``sizes`` has each stratum's number of clusters, or of rows."""
        lonely = [self.strata[stratum] for stratum in np.flatnonzero(sizes == 1)]
        if lonely and self.strata == [ONLY_GROUP]:
            raise ValueError(
                f"The table has only one {noun}, which is too few for any interval. To learn about that {noun} "
                "alone, leave out `cluster`."
            )
        if lonely:
            raise ValueError(
                f"A stratum needs two {noun}s to show its variance, but `strata` has {count_of(len(lonely), 'label')} "
                f"with only one: {show_some(lonely)}. Merge each such stratum with a similar one."
            )

    def positions(self, keys: Sequence[Hashable]) -> Ints:
        """Each key's unit, and then -1 for dropped rows."""
        return np.array([*map(self.position.__getitem__, keys), -1], np.int64)
