"""Words for each status and flag: the cause, then the remedy."""

from torch_snm.estimators.status import Flag, Status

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
    Status.WORKER_LOST: (
        "Every worker that took this problem died. Lower memory, give the workers more of it, or "
        "fit the problem alone to see the cause."
    ),
}

NEEDS_MODE = (
    " Method {method!r} needs a mode, which a centred hierarchical model may not have; "
    "method='auto' does not need one."
)

REPARAMETERISE = (
    "If the model is hierarchical, try the non-centred form (pyro.infer.reparam.LocScaleReparam), "
    "or the centred form if the groups have much data. Otherwise use NUTS."
)

DOUBTS = {
    Flag.SEPARATED: (
        "The data show separation, so only the prior bounds some coefficients. Use a smaller "
        "prior_scale, or drop the separating predictor."
    ),
    Flag.MULTIMODAL: (
        "The posterior is multimodal: different starts reached different modes, and the fit may "
        "cover only one. Order exchangeable components, or use MCMC."
    ),
    Flag.UNRELIABLE_MOMENTS: (
        "The moments are unreliable (Pareto k {pareto_k:.2f}, effective sample size {ess:,.0f}). "
        "Raise budget, and check for heavy tails."
    ),
    Flag.POOR_MARGINS: (
        "The margins fit poorly: estimated accuracy is {accuracy:.0%} on average and {worst:.0%} "
        "for {name}.{alternative}"
    ),
    Flag.POOR_JOINT: (
        "The joint shape fits poorly (Pareto k of the fit {final_pareto_k:.2f}), so do not trust "
        "functions of several parameters."
    ),
    Flag.GAUSSIAN_FALLBACK: (
        "No skew-normal matches these statistics, so the fit falls back to a Gaussian. Pass "
        "infeasible='shrink' to keep as much skew as fits."
    ),
    Flag.LOW_PRECISION: (
        "The posterior is too narrow for the precision of its dtype. Use float64, or centre the "
        "data."
    ),
}

NOTES = {
    Flag.NO_MODE: "no mode found",
    Flag.SAMPLED: "importance sampling",
    Flag.EP_BASE: "EP base",
    Flag.VB_BASE: "Gaussian VB base",
    Flag.RECENTRED: "re-centred rounds",
    Flag.TEMPERED: "tempering",
    Flag.UNDEFINED_DRAWS: "undefined draws given zero weight",
    Flag.SHRUNK: "skew shrunk",
    Flag.DEPENDENCE_LIMITED: "dependence limited",
}
