import os
import signal
import threading

os.environ.setdefault("MPLBACKEND", "Agg")

# A process started in the background ignores SIGINT, and some tests press Ctrl-C.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)
