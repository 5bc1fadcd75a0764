"""The compiled side of the table of integrators.

The table is a header, and then slots. A slot starts with the number of its users, which is
negative while it is closed. Only its users may rely on the rest, and only Python, under its lock,
opens and closes slots.
"""

import numpy as np

from pmglmm.compiler import Floats, Integers, Kernel, Vectors, by_address, cast, inline
from pmglmm.compiler.pointers import CACHE_LINE, address, atomic_add, byte_at

# The header holds the addresses of functions.
FILL, ACQUIRE, RUN, COPY_CODES, FINGERPRINT, WARN, N_HEADER = range(7)
# A request is a structure's token, the data's fingerprint, and the four `sizes_of` the parameters.
N_REQUEST = 6
USERS, TOKEN, KEY, N_ETA, N_SD, N_SCALE, N_AUX = range(7)
FUNCTION, WORDS, SCRATCH, N_ROWS, N_CLUSTERS, CODES = range(7, 13)
SIZES = slice(N_ETA, N_AUX + 1)
WIDTH, N_SLOTS = 16, 1024
CLOSED = -(2**40)
FAILED = CODES_ONLY = -1
GOLDEN = 0x9E3779B97F4A7C15 - 2**64


def _scramble(word: int) -> int:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    word = (word ^ (word >> 30)) * (0xBF58476D1CE4E5B9 - 2**64)
    word = (word ^ (word >> 27)) * (0x94D049BB133111EB - 2**64)
    return word ^ (word >> 31)


@Kernel
def fingerprint(before: int, salt: int, start: int, n_bytes: int) -> int:
    """A 64-bit hash of memory, on top of the hash `before`. It is a sum, and so vectorises."""
    total = place = _scramble(_scramble(before + salt) + n_bytes)
    for i in range(n_bytes // 8):
        place += GOLDEN
        total += _scramble(cast(start, Integers)[i] ^ place)
    for i in range(n_bytes - n_bytes % 8, n_bytes):
        place += GOLDEN
        total += _scramble(byte_at(start + i) ^ place)
    return total


@inline
def _enter(table: Integers, request: Integers) -> int:
    for i in range(N_SLOTS):
        slot = table + (N_HEADER + i * WIDTH)
        if slot[KEY] == request[KEY - 1]:  # a hint only, until this caller is counted in
            matches = atomic_add(slot, 1) >= 0
            for j in range(N_REQUEST):
                matches = matches and slot[TOKEN + j] == request[j]
            if matches:
                return address(slot)
            atomic_add(slot, -1)
    return FAILED


@Kernel
def enter(table: Integers, request: int) -> int:
    """Count the caller into the slot that serves `request`, and return its address."""
    return _enter(table, cast(request, Integers))


def _fill(request: Integers, columns: Integers) -> int:
    raise NotImplementedError("Only the signature is used.")


def _by_cluster(
    words: Integers, eta: Floats, scale: Floats, stride: int, aux: Floats, scratch: Vectors,
    loglik: Floats, d_eta: Floats, d_scale: Floats, d_aux: Floats,
) -> int:  # fmt: skip
    raise NotImplementedError("Only the signature is used: that of a `NativeCall`.")


_call_fill, _call_by_cluster = by_address(_fill), by_address(_by_cluster)


@Kernel
def acquire(table: Integers, request: Integers, columns: Integers) -> int:
    """As `enter`, but has Python fill a slot from the columns if there is none."""
    slot = _enter(table, request)
    return _call_fill(table[FILL], request, columns) if slot == FAILED else slot


@inline
def _finite(values: Floats, n: int) -> bool:
    finite = True
    for i in range(n):
        finite &= abs(values[i]) < np.inf
    return finite


@inline
def _set(values: Floats, n: int, value: float) -> None:
    for i in range(n):
        values[i] = value


@Kernel
def run(
    slot: Integers,
    eta: Floats,
    scale: Floats,
    aux: Floats,
    scratch: Vectors,
    loglik: Floats,
    d_eta: Floats,
    d_scale: Floats,
    d_aux: Floats,
) -> int:
    """The compiled `table.evaluate`. It counts the caller out of the slot."""
    n, n_scale, n_aux, n_doubtful = slot[N_CLUSTERS], slot[N_SCALE], slot[N_AUX], 0
    if _finite(scale, abs(slot[N_SD]) * n_scale) and _finite(aux, n_aux):
        words, stride = cast(slot[WORDS], Integers), 0 if slot[N_SD] < 0 else n_scale
        aligned = cast((address(scratch) + (CACHE_LINE - 1)) & -CACHE_LINE, Vectors)
        n_doubtful = _call_by_cluster(
            slot[FUNCTION], words, eta, scale, stride, aux, aligned, loglik, d_eta, d_scale, d_aux
        )
    else:
        _set(loglik, n, -np.inf)
        _set(d_eta, slot[N_ETA], 0.0)
        _set(d_scale, n * n_scale, 0.0)
        _set(d_aux, n * n_aux, 0.0)
    atomic_add(slot, -1)
    return n_doubtful


@Kernel
def copy_codes(slot: Integers, out: Integers) -> int:
    """Write each row's cluster, and count the caller out of the slot."""
    codes = cast(slot[CODES], Integers)
    for i in range(slot[N_ROWS]):
        out[i] = codes[i]
    return atomic_add(slot, -1)


@Kernel
def open_with(where: int, contents: Integers) -> int:
    """Fill a closed slot, and open it with one user."""
    slot = cast(where, Integers)
    for i in range(CODES):
        slot[TOKEN + i] = contents[i]
    return atomic_add(slot, 1 - CLOSED)


@Kernel
def close(where: int) -> int:
    """Close a slot unless it has users. Returns whether it did."""
    slot = cast(where, Integers)
    if atomic_add(slot, CLOSED) == 0:
        return 1
    atomic_add(slot, -CLOSED)
    return 0


def new_table(fill: int, warn: int) -> np.ndarray:
    table = np.zeros(N_HEADER + N_SLOTS * WIDTH, dtype=np.int64)
    table[:N_HEADER] = fill, *(k.address for k in (acquire, run, copy_codes, fingerprint)), warn
    table[N_HEADER + USERS :: WIDTH] = CLOSED
    return table


def addresses(table: np.ndarray) -> range:
    """Of the slots."""
    start = table.ctypes.data
    return range(start + table.itemsize * N_HEADER, start + table.nbytes, table.itemsize * WIDTH)
