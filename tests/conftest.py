import os
from pathlib import Path

from hypothesis import settings

ROOT = Path(__file__).parents[1]

# Workers and child processes share one cache, which is not the user's own.
os.environ.setdefault("MAGNUSGEN_CACHE", str(ROOT / ".pytest_cache" / "magnusgen"))
os.environ["MPLBACKEND"] = "agg"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
