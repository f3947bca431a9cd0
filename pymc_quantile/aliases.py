"""Names for what users may pass. Where that is whatever another library makes, the type cannot say more."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

Table: TypeAlias = Any  # a table of any library, lazy or not, a dict of columns, or the values themselves
ColumnLike: TypeAlias = Any  # a column's name, or one entry for each row
Distribution: TypeAlias = Any  # of SciPy, PreliZ or PyMC; for a prior, also probabilities over the support
TensorLike: TypeAlias = Any  # a PyTensor variable, or numbers
Client: TypeAlias = Any  # a `distributed.Client`
Labels: TypeAlias = Hashable | Iterable[Hashable] | None  # one group or several; None for all
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
