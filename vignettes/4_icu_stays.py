# %% [markdown]
# # ICU stays
#
# Tables 2 and 3 and Figure 3 of García-Pareja and Bottai describe 31,828 stays in Swedish intensive
# care. That registry is not public, so this page uses a **simulated** cohort of the same size, from
# a [model near their Table 2](../data/README.md#simulated-data). Age is counted from 45, so the
# reference is a woman of 45 with mild comorbidities.
#
# ## Table 2, on the simulated cohort

# %%
import pandas as pd

from cce import cce, datasets, deciles

data = datasets.simulate_icu()
fit = cce("los ~ charlson + age + sex", data, grid=deciles)
labels = {
    "Intercept": "Reference",
    "charlson[T.severe]": "Severe to mild",
    "age": "Age",
    "sex[T.male]": "Male to female",
}
fit.summary(labels=labels)

# %% [markdown]
# Published, true and estimated values, side by side. The truth is that of the simulation. It cannot
# equal the published Reference column, which falls in places (0.30, 0.07, 0.25, 0.21), as no
# quantile function can.


# %%
def side_by_side(table, true, estimated):
    published = pd.read_csv(f"../data/paper/{table}.csv", index_col="fraction").iloc[:10, ::2]
    columns = {}
    for j, name in enumerate(labels.values()):
        columns[f"{name}: published"] = published.iloc[:, j]
        columns["true" + " " * j] = true.iloc[:, j]
        columns["estimated" + " " * j] = estimated.iloc[:, j]
    return pd.DataFrame(columns)


truth = datasets.icu_truth(deciles)
side_by_side("table2", truth, fit.coef()).round(2) + 0.0

# %% [markdown]
# ## Table 3, on the simulated cohort
#
# The paper's application tables take shares of the components' absolute values: `kind="net"`.

# %%
shares = fit.contributions(kind="net")
shares.summary(labels=labels)

# %%
side_by_side("table3", 100 * truth.abs() / truth.abs().sum(), shares.estimate).round(1)

# %%
ax = shares.plot("concentration", terms=["Intercept", "charlson"], labels=labels)
ax.set_title("Simulated ICU cohort")

# %% [markdown]
# ## Figure 3, on the simulated cohort

# %%
women = pd.DataFrame({"charlson": ["mild", "severe"], "age": 0, "sex": "female"})
fit.plot_profiles(women).set(title="Simulated women of 45", ylabel="Mean days in the ICU")

# %% [markdown]
# ## What stopping at the 99th percentile loses
#
# The paper's estimator has no level above 0.99, so its top decile is the mean from 90% to 99%. The
# last hundredth holds the longest stays of all. On the **real** stays of the SUPPORT study (Knaus
# et al., 1995):

# %%
stays, model = datasets.load_support(), "los ~ comorbidities + I(age - 65) + sex"
top = {}
for backend in ("exact", "trapezoid"):
    fitted = cce(model, stays, backend=backend, se="none").coef().loc["90-100%"]
    everyone = cce("los ~ 1", stays, backend=backend, se="none").coef().loc["90-100%", "Intercept"]
    top[backend] = pd.Series({"Top decile of all stays": everyone, **fitted.iloc[:3]})
lost = 100 * (1 - top["trapezoid"] / top["exact"])
pd.DataFrame({**top, "lost (%)": lost}).round(2)

# %% [markdown]
# That is why the default backend integrates the whole process.
