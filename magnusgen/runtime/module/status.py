"""What a kernel returns. Kernels do not raise; `failures.py` turns a status into an error."""

DONE = 0
STOPPED = 1  # by the flag that Ctrl-C or another thread's error raises
OVER_BUDGET = 2  # The rest of the work should move off the caller's thread.
DECLINED = 3  # Another kernel should take the interval.
NOT_COMPILED = 4  # A kernel that is seldom needed has to be compiled first.

# The rest are failures.
NOT_FINITE = 5
POLE = 6
OVERFLOW = 7
UNRESOLVED = 8  # The coefficients change faster than floats resolve time.
TOO_MANY_STEPS = 9
NO_BALANCE = 10  # No noise can keep the covariance C.
INVALID_NOISE = 11
INDEFINITE = 12  # A fixed step's Σ has no factor.
BLOWN_UP = 13
GRAZING = 14  # A path runs along a barrier.
FIRST_FAILURE = NOT_FINITE
