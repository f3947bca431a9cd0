"""What is known of each group's values, as counts."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_quantile.core.compiled import Floats, Ints, Mask, Positions


class Facing(NamedTuple):
    """The support read upwards (a step of 1) or downwards (−1), which turns left-censoring into right-censoring."""

    step: int

    def cells(self, values: NDArray[Any]) -> NDArray[Any]:
        return values[..., :: self.step]

    def position(self, k: Ints, n_cells: int) -> Ints:
        return k if self.step > 0 else n_cells - 1 - k

    def levels(self, tau: Floats) -> tuple[Floats, Floats]:
        """The level and its complement, as a pair, so that mirroring loses no digits."""
        return (tau, 1.0 - tau) if self.step > 0 else (1.0 - tau, tau)


class GroupCounts(NamedTuple):
    """Arrays of groups by cells. The PyMC likelihoods have a parameter for each field but the first."""

    exact: Ints
    right: Ints  # values in this cell or above
    left: Ints  # values in this cell or below
    imputed: Ints  # where a sampler now has the censored values of a group, whose bounds then only weigh its shapes

    @classmethod
    def of(cls, *kinds: ArrayLike, **named: ArrayLike) -> "GroupCounts":
        """From arrays that broadcast, of any batch shape. A kind that is left out takes no memory."""
        given = dict.fromkeys(cls._fields, 0) | dict(zip(cls._fields, kinds, strict=False)) | named
        arrays = [np.asarray(kind, np.int64) for kind in given.values()]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        return cls(
            *((a if a.shape == shape else np.broadcast_to(a, shape)).reshape(-1, shape[-1]) for a in arrays)
        )

    def take(self, groups: Positions) -> "GroupCounts":
        return GroupCounts(*(kind[groups] for kind in self))

    def mirrored(self) -> "GroupCounts":
        """The counts of the values' negatives."""
        turned = GroupCounts(*(kind[:, ::-1] for kind in self))
        return turned._replace(right=turned.left, left=turned.right)

    def completed(self) -> "GroupCounts":
        """The counts with imputed values as exact ones, in place of their bounds."""
        if not self.imputed.any():
            return self
        stays = ~self.imputed.any(axis=1, keepdims=True)
        return GroupCounts.of(self.exact + self.imputed, self.right * stays, self.left * stays)

    def facing_right(self) -> Iterator[tuple[Mask | slice, "GroupCounts", Facing]]:
        """The groups in up to two parts, each turned so that its censored values are on the right."""
        is_left = np.asarray(self.left.any(axis=1))
        if not is_left.any():
            yield slice(None), self, Facing(1)
            return
        if (both := is_left & self.right.any(axis=1)).any():
            raise ValueError(
                f"Group {np.argmax(both)} has both `right_censored` and `left_censored` counts, which "
                "cannot be integrated out together. Pass the result of `tabulate`, and they will be sampled."
            )
        yield is_left, self.take(is_left).mirrored(), Facing(-1)
        if not is_left.all():
            yield ~is_left, self.take(~is_left), Facing(1)
