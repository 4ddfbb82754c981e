# %% [markdown]
# # One sample
#
# Figure 1 and Table 1 of García-Pareja and Bottai, *On mean decomposition for summarizing
# conditional distributions*.
#
# ## Figure 1: the standard normal
#
# A mean is the area under the quantile function. A grid cuts that area into *components*. A
# component over its width is the mean of that fraction, and a *contribution* is its share of the
# whole area, with areas below zero counted as positive.

# %%
import numpy as np
import pandas as pd
from scipy import stats

from cce import compound_expectation, deciles

normal = compound_expectation(stats.norm(), grid=[0, 0.3, 1])
normal

# %%
normal.plot()

# %% [markdown]
# The paper prints -1.17 for the first mean, from dividing the rounded component -0.35 by 0.3.
#
# ## Table 1: two school classes
#
# The scores are not public, but the contributions follow from the published means: a sample of
# those ten means has the same ten components.

# %%
published = pd.read_csv("../data/paper/table1.csv", index_col="fraction").drop("Average")
rebuilt = {}
for name in "ab":
    means = published[f"{name}_mean"]
    rebuilt[f"{name.upper()}: published mean"] = means
    rebuilt[f"{name.upper()}: published %"] = published[f"{name}_contribution"]
    rebuilt[f"{name.upper()}: rebuilt %"] = compound_expectation(means, deciles).contributions
pd.DataFrame(rebuilt).round(2)

# %% [markdown]
# ## The point, on simulated classes
#
# Two simulated classes have the same scores, except that in class B the weakest students do far
# worse. No decile sees it, because it all happens below the first. The first fraction's mean does.

# %%
class_a = np.sort(np.random.default_rng(0).normal(20.3, 6, 200).clip(0, 40))
class_b = np.concatenate([class_a[:18] * 0.5, class_a[18:]])
a, b = compound_expectation(class_a), compound_expectation(class_b)
pd.DataFrame(
    {
        "Simulated A: decile": a.quantiles,
        "Simulated B: decile": b.quantiles,
        "Simulated A: mean": a.means,
        "Simulated B: mean": b.means,
    }
).round(1)
