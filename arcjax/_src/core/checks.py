"""The certificate's checks by name, and what a result says when one of them has refused it."""

import enum


class Check(enum.IntEnum):
    """The one that refused a point. Checkpoints store these numbers."""

    NONE = 0
    FEASIBILITY = 1
    MULTIPLIERS = 2
    QUALIFICATION = 3
    STATIONARITY = 4
    CURVATURE = 5
    CONDITIONING = 6
    RESOLUTION = 7
    TOLERANCE = 8
    RUN_OFF = 9
    NO_EFFECT = 10


# The check's name comes before each of these, and the variables at fault take the braces' place.
FINDINGS = {
    Check.FEASIBILITY: "a constraint is violated by more than its rounding.",
    Check.MULTIPLIERS: "the multipliers do not balance the objective's slope in {}.",
    Check.QUALIFICATION: (
        "constraints touch here, so that huge multipliers would balance any slope. Remove one of "
        "them, or write it in another form."
    ),
    Check.STATIONARITY: "the slope in {} is more than the objective's noise explains.",
    Check.CURVATURE: "the objective still falls along a direction that moves {}.",
    Check.CONDITIONING: (
        "the Hessian's products ran out before they could bound what is left to gain, or rule out "
        "a saddle. Pass a preconditioner as `scaling`."
    ),
    Check.RESOLUTION: (
        "the model's terms cancel so heavily that their rounding hides the data. Center the "
        "predictors, or write the model in other parameters."
    ),
    Check.TOLERANCE: "the gradient is above `tol`, and the residuals are not zero.",
    Check.RUN_OFF: "the objective does not rise however far {} may go.",
    Check.NO_EFFECT: "the objective does not respond to {} here, where its terms underflow.",
}
