"""How late is the worst flight in ten, for each destination from New York?"""

import pymc_quantile as pmq

idata = pmq.fit(pmq.load_flights(), value="arr_delay", group="dest", tau=0.9, random_seed=1)
table = pmq.summary(idata)

print("The destinations with the longest delays, in minutes:\n")
print(table.nlargest(10, "mean").round(1))
print("\nThose with the fewest flights borrow their answer from the rest:\n")
print(table.nsmallest(5, "rows").round(1))
print(f"\nSmallest effective sample size {table['ess'].min():.0f}, largest R-hat {table['r_hat'].max():.3f}")
