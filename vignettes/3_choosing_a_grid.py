# %% [markdown]
# # Choosing a grid
#
# A finer grid shows more, and less precisely. This is the simulation of Section 5 and Figure 2 of
# García-Pareja and Bottai: 300 simulated rows from y = 2x + (3 + z)e. The effect of x is 2 in every
# fraction. The effect of z grows from the bottom to the top, because z widens the distribution.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from cce import cce, datasets, deciles, quintiles

simulated = datasets.simulate_section5(n=300, seed=0)
paper = cce("y ~ x + z", simulated, grid=deciles, backend="cvxpy")
exact = cce("y ~ x + z", simulated, grid=deciles)


def figure_2(fit, title):
    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharey="col", layout="constrained")
    for row, grid in zip(axes, (deciles, quintiles), strict=True):
        fit.regrid(grid).plot(["x", "z"], ax=row)
        for ax, term in zip(row, "xz", strict=True):
            ax.stairs(
                datasets.section5_truth(grid)[term],
                100 * np.array(grid),
                baseline=None,
                color="0.6",
                lw=2,
            )
    figure.suptitle(f"{title}, on simulated data (grey steps: the truth)")


# %% [markdown]
# ## Figure 2, by the paper's estimator
#
# cvxpy solves the linear program at each percentile, and the trapezoid rule integrates.

# %%
figure_2(paper, "The paper's estimator")

# %% [markdown]
# ## Figure 2, exactly
#
# The estimates hardly differ, except in the end fractions, which the paper's estimator cuts at the
# 1st and 99th percentiles. The [coverage study](../docs/coverage.md) compares the two kinds of
# interval.

# %%
figure_2(exact, "The exact process")

# %%
print(
    pd.DataFrame(
        {
            "z: truth": datasets.section5_truth(deciles)["z"],
            "cvxpy": paper.coef()["z"],
            "cvxpy SE": paper.se()["z"],
            "exact": exact.coef()["z"],
            "exact SE": exact.se()["z"],
        }
    ).round(2)
)

# %% [markdown]
# ## Letting the data propose a grid
#
# For a skewed outcome, equal fractions spend most rows of the table where little happens.
# `choose_grid` finds the fractions whose means follow the quantile curve most closely. Here it is
# on the real costs of the SUPPORT study (Knaus et al., 1995).

# %%
costs = cce("I(cost / 1000) ~ I(age - 65) + sex", datasets.load_support())
print(costs.regrid(costs.choose_grid(4)))

# %% [markdown]
# The other rule looks for about equal precision for one term, here on the real weight changes of
# NHEFS (NCHS; Hernán and Robins). A narrow fraction is little less precise than the quantile at its
# middle, so equal precision is not always within reach. For a confirmatory analysis, fix the grid
# beforehand.

# %%
weight = cce("weight_change ~ quit_smoking + I(age - 45)", datasets.load_nhefs())
print(weight.regrid(weight.choose_grid(3, method="precision", term="quit_smoking")))
