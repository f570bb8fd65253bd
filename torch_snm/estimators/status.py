"""How a solve ended, and what happened on the way."""

from enum import IntEnum, IntFlag


class Status(IntEnum):
    """Whether a problem has a fit. ``Fit.status`` holds one of these for each problem."""

    OK = 0
    NON_FINITE_START = 1
    MAX_STEPS = 2
    STALLED = 3
    FLAT = 4
    IMPROPER = 5
    NON_FINITE = 6
    INVALID_DATA = 7
    WORKER_LOST = 8
    NO_CONDITIONAL = 9


class Flag(IntFlag):
    """What was done for a problem, and any doubts. ``Fit.flags`` holds them as a bit mask."""

    # Work done.
    SAMPLED = 1 << 0
    RECENTRED = 1 << 1
    EP_BASE = 1 << 2
    VB_BASE = 1 << 3
    TEMPERED = 1 << 4  # Importance sampling gave way to Hamiltonian chains.
    COLLAPSED = 1 << 5
    COMPARED = 1 << 6
    MODES_COVERED = 1 << 7
    REFEREED = 1 << 12
    REMATCHED = 1 << 13
    # Repairs.
    NO_MODE = 1 << 8
    SHRUNK = 1 << 9
    DEPENDENCE_LIMITED = 1 << 10
    UNDEFINED_DRAWS = 1 << 11
    # Doubts, each of which gives a warning.
    UNRELIABLE_MOMENTS = 1 << 16
    POOR_MARGINS = 1 << 17
    POOR_JOINT = 1 << 18
    MULTIMODAL = 1 << 19
    SEPARATED = 1 << 20
    GAUSSIAN_FALLBACK = 1 << 21
    LOW_PRECISION = 1 << 22
    POOR_QUANTITIES = 1 << 23
    CUT_SHORT = 1 << 24
