"""Hinkley's analysis of the photographic enlarger data. `make demo` runs this."""

import jackreg

res = jackreg.ols("y ~ x", jackreg.datasets.enlarger()).fit(cov_type="jk-weighted")
for summary in (res.summary(), res.jackknife_summary(max_rows=20), res.fit_robust().summary()):
    print(summary, end="\n\n")
