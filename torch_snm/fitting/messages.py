"""Words for each status and flag: the cause, then the remedy."""

from torch_snm.estimators.status import Status

FAILURES = {
    Status.NON_FINITE_START: (
        "The log density or its derivatives are not finite at init. Start inside the support and "
        "away from kinks; if no start helps, look for a term that overflows or is undefined, such "
        "as a log of 0 or a missing value."
    ),
    Status.MAX_STEPS: (
        "The search ran out of steps, with {name} moving most. Raise max_steps, or check that the "
        "posterior is proper."
    ),
    Status.STALLED: (
        "The search stalled, with {name} moving most: the density is unbounded there, or its "
        "peak is a kink, lies on a boundary or is lost in rounding. Write it smoothly and on an "
        "unconstrained scale, with a proper prior."
    ),
    Status.FLAT: (
        "The posterior is flat along {name}, to the precision of the arithmetic: the data do not "
        "identify it, and its prior is improper or too wide. Give {name} a narrower, proper prior, "
        "or remove it."
    ),
    Status.IMPROPER: (
        "The posterior is improper: it is flat or unbounded along {name}. Give {name} a proper "
        "prior, or remove it."
    ),
    Status.NON_FINITE: (
        "The estimate is not finite. Check that the log density is finite around its mode, and "
        "that the posterior is proper."
    ),
    Status.INVALID_DATA: "The data hold missing or impossible values. Correct or drop those rows.",
    Status.NO_CONDITIONAL: (
        "The locals, such as {name}, have no peak given the shared parameters. Check that each has "
        "a proper prior, name other sites with local=, or use another family."
    ),
    Status.WORKER_LOST: (
        "Every worker that took this problem died. Lower memory, give the workers more of it, or "
        "fit the problem alone to see the cause."
    ),
}

NEEDS_MODE = (
    " Method {method!r} needs a mode. If the posterior is proper but has none, use "
    "method='auto', which does not."
)
