"""The regression table and the contribution table for the real stays of the SUPPORT study."""

from cce import cce, datasets, deciles

stays = datasets.load_support()
# Stays are whole days, so the outcome is heavily tied, and that calls for the bootstrap.
fit = cce("los ~ comorbidities + I(age - 65) + sex", stays, grid=deciles, se="bootstrap")
print(fit, fit.contributions(), sep="\n\n")
