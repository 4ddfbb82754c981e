# %% [markdown]
# # Costs on the log scale, and constraints
#
# ## Costs
#
# Covariates tend to multiply costs, so we model their logarithm. But the exponential of a mean log
# is not a mean. Quantiles have no such problem: `transform="log"` takes the fitted quantile curve
# back to dollars first, and integrates it afterwards.
#
# These are the real costs of the SUPPORT study (Knaus et al., Ann Intern Med 1995;122:191-203).

# %%
import numpy as np
import pandas as pd

from cce import CvxpyBackend, cce, datasets, quintiles

billed = datasets.load_support().query("cost > 0")
fit = cce("cost ~ I(age - 65) + comorbidities", billed, grid=quintiles, transform="log")
fit

# %% [markdown]
# The coefficients are on the log scale. Predictions, comparisons and contributions are in dollars.

# %%
ages = pd.DataFrame({"age": [50, 80], "comorbidities": 2})
fit.summary(at=ages, brackets="ci")

# %%
fit.summary(at=ages[1:], versus=ages[:1], brackets="ci")

# %%
fit.contributions(at=ages)

# %% [markdown]
# To see the bias avoided, predict the mean cost of a thousand of the patients both ways.

# %%
some = billed.sample(1000, random_state=0)
X = np.column_stack([np.ones(len(some)), some.age - 65, some.comorbidities])
means = {
    "Observed": some.cost.mean(),
    "Quantiles transformed back": fit.predict(some).mean(axis=None),
    "Exponential of the mean log": np.exp(X @ fit.average().estimate).mean(),
}
pd.Series(means, name="Mean cost").round().to_frame()

# %% [markdown]
# ## Constraints
#
# The cvxpy backend can keep the fitted quantiles from crossing at any observed row, and can hold
# coefficients to linear constraints at every level. Suppose that we will not believe that heavier
# people gain more at any level. On the real weight changes of NHEFS (NCHS; Hernán and Robins), the
# constrained fit is:

# %%
nhefs, model = datasets.load_nhefs(), "weight_change ~ quit_smoking + I(age - 45) + I(weight - 70)"
backend = CvxpyBackend(step=0.05, noncrossing=True, constraints=["I(weight - 70) <= 0"])
free = cce(model, nhefs, quintiles, backend=CvxpyBackend(step=0.05))
held = cce(model, nhefs, quintiles, backend=backend, draws=100)
held

# %%
levels = np.arange(1, 20) / 20
rows = np.column_stack([np.ones(len(nhefs)), nhefs.quit_smoking, nhefs.age - 45, nhefs.weight - 70])
rows = rows[nhefs.weight_change.notna()]
checks = {}
for name, result in {"free": free, "constrained": held}.items():
    b = result.quantiles(levels)
    checks[name] = {
        "greatest effect of weight": b["I(weight - 70)"].max().round(3),
        "rows where quantiles cross": (np.diff(rows @ b.T.to_numpy()) < -1e-7).any(axis=1).sum(),
    }
pd.DataFrame(checks)
