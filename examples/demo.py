"""How late is the worst flight in ten, for each destination from New York?"""

import arviz as az
import pandas as pd

import pymc_quantile as pmq

print("Fitting. The first run also compiles the kernels, which takes up to half a minute.")
idata = pmq.fit(pmq.load_flights(), value="arr_delay", group="dest", tau=0.9, random_seed=1)
table = pmq.summary(idata).sort_values("mean")

with pd.option_context("display.width", 200, "display.max_columns", 30, "display.precision", 2):
    print("\nThe 0.9 quantile of arrival delay in minutes, with 90% intervals:\n")
    print(table)
    print("\nArviZ's diagnostics for the five destinations with the fewest flights:\n")
    print(az.summary(idata, var_names=["beta"], coords={"dest": table.nsmallest(5, "rows").index.tolist()}))
