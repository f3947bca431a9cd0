"""Data that come with the package."""

from importlib import resources

import pandas as pd


def load_flights() -> pd.DataFrame:
    """Arrival delays of 26,398 flights from New York in January 2013.

    The data are the US Bureau of Transportation Statistics', through the R package ``nycflights13`` (CC0).

    Returns
    -------
    pandas.DataFrame
        One row for each flight: ``day`` of the month, ``carrier``, ``origin``, ``dest`` (94 airports) and
        ``arr_delay`` in whole minutes, negative when early.

    Examples
    --------
    >>> load_flights().head(2)
       day carrier origin dest  arr_delay
    0    1      UA    EWR  IAH         11
    1    1      UA    LGA  IAH         20
    """
    with (resources.files(__name__) / "nyc_flight_delays.csv").open("rb") as file:
        return pd.read_csv(file)
