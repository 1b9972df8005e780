"""Property tests draw the same examples in every run. HYPOTHESIS_PROFILE=hunt searches afresh."""

import os

from hypothesis import HealthCheck, settings

shared = {"deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
settings.register_profile("seeded", max_examples=40, derandomize=True, **shared)
settings.register_profile("hunt", max_examples=1000, **shared)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))
