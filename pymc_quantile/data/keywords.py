"""What to say of a keyword that a function does not take."""

import difflib
from collections.abc import Iterable, Mapping

_FROM_OTHER_LIBRARIES = {
    **dict.fromkeys(("q", "quantile", "quantiles", "percentile"), "The level is `tau`, between 0 and 1."),
    **dict.fromkeys(("seed", "random_state"), "Write `random_seed`."),
    "data": "The table is `frame`.",
    **dict.fromkeys(
        ("weight", "weights"),
        "Write `count=` for how many times a row was observed, or `survey_weight=` for sampling weights.",
    ),
}


def refuse_unknown(
    function: str, names: Iterable[str], known: Iterable[str], remedies: Mapping[str, str]
) -> None:
    """``remedies`` are for keywords that ``function`` does not take, be they ``known`` or not."""
    remedies = {**_FROM_OTHER_LIBRARIES, **remedies}
    taken = set(known) - {"model", "kwargs", "options", *remedies}
    if unknown := [name for name in names if name not in taken]:
        close = difflib.get_close_matches(unknown[0], taken, 1)
        guess = f"Did you mean `{close[0]}`?" if close else f"See `help(pmq.{function})`."
        raise TypeError(f"`{function}` has no keyword `{unknown[0]}`. {remedies.get(unknown[0], guess)}")
