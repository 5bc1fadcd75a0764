import gc
import os

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(50_000)  # compilers make many objects, and little garbage
