"""The regression table and the contribution table for the real stays of the SUPPORT study."""

from cce import cce, datasets, deciles

stays = datasets.load_support()
fit = cce("los ~ comorbidities + I(age - 65) + sex", stays, grid=deciles)
print(fit, fit.contributions(), sep="\n\n")
