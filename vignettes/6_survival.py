# %% [markdown]
# # Censored survival times
#
# A third of the patients in the SUPPORT study (Knaus et al., Ann Intern Med 1995;122:191-203) were
# alive when follow-up ended, so mean survival cannot be estimated. The mean survival of those who
# die first can.
#
# ## One sample
#
# With `event=`, the quantile function is Kaplan and Meier's.

# %%
import pandas as pd

from cce import cce, compound_expectation, datasets

patients = datasets.load_support()
compound_expectation(patients.followup, grid=[0, 0.25, 0.5, 0.7], event=patients.death)

# %% [markdown]
# ## Regression
#
# `Surv(time, event)` selects Peng and Huang's estimator, with bootstrap standard errors. It assumes
# that censoring is independent of survival, given the covariates.

# %%
fit = cce("Surv(followup, death) ~ I((age - 65) / 10) + sex", patients)
labels = {
    "Intercept": "Woman of 65",
    "I((age - 65) / 10)": "Per 10 years",
    "sex[T.male]": "Male to female",
}
fit.summary(labels=labels)

# %% [markdown]
# Among women of 65, the tenth who die first live 5 days on average, and those between the 60th and
# 70th percentiles live about three years. Ten more years of age hardly matter to the first group,
# and cost the second nearly a year. The top fractions lie beyond the follow-up, and are marked so
# rather than extrapolated.
#
# A grid that ends inside the identified range has an Average: here, the mean survival of the first
# 70% to die.

# %%
first = fit.regrid([0, 0.25, 0.5, 0.7])
first.summary(labels=labels, brackets="ci", digits=1)

# %%
women = pd.DataFrame({"age": [55, 75], "sex": "female"})
fit.plot_profiles(women).set_ylabel("Mean days survived")

# %% [markdown]
# ## When to use logs
#
# That fit takes the same number of days off for each year of age, so it soon runs out of days.
# Covariates more often multiply a survival time. `transform="log"` fits them so, and still predicts
# in days. Here is the median survival of women of three ages, both ways.

# %%
logged = cce(fit.formula, patients, grid=first.grid, transform="log", se="none")
women = pd.DataFrame({"age": [55, 75, 95], "sex": "female"}, index=["55", "75", "95"])
medians = {"Days": fit.quantiles(0.5, at=women)[0.5], "Logs": logged.quantiles(0.5, at=women)[0.5]}
pd.DataFrame(medians).rename_axis("Age").round()

# %% [markdown]
# They agree in the middle of the data, and part at its edge. Patients over 88 had a median of about
# 100 days, so the logs are much nearer.
#
# Use logs if you will predict, if a covariate has a wide range or a large effect, or if cce warns
# of a mean below zero. Their coefficients are differences in log time, so read the fit through
# `comparisons` or `standardized`. Keep to days if you only compare a few groups: the coefficients
# are then differences in days, with no assumption about shape.
