"""Bins that cost nothing and have no upper bound.

The best design would give them infinite fluence, and so know their line integrals exactly. That
limit is a problem in fewer unknowns, and its optimum is a true lower bound. A finite fluence then
comes as close to it as is asked.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.design.losses.exact import ExactLoss

_MOST_DECADES = 16


def with_rays_known(loss: ExactLoss, rays: Array) -> ExactLoss:
    """The loss as the information of the bins in the mask `rays` grows without bound."""
    rows = loss.projection[rays]
    touched = np.zeros(rows.shape[1], bool)
    touched[rows.indices] = True
    dense = rows[:, touched].toarray()
    dense /= np.abs(dense).max(axis=1, keepdims=True)
    if len(dense) > dense.shape[1]:
        dense = np.linalg.qr(dense, mode="r")
    basis = linalg.null_space(dense)
    # Turned so that the prior is diagonal again.
    precision, turn = np.linalg.eigh(basis.T @ (basis * loss.precision[touched, None]))
    basis = sparse.csr_array(basis @ turn)
    others = sparse.diags_array((~rays).astype(float)) @ loss.projection
    projection, target = (
        sparse.hstack([matrix[:, ~touched], matrix[:, touched] @ basis])
        for matrix in (others, loss.target)
    )
    precision = np.concatenate([loss.precision[~touched], np.maximum(precision, 0)])
    return ExactLoss(projection, target, precision)


def raised(
    fluence: Array, rays: Array, upper: Array, loss_of: Callable[[Array], float], enough: float
) -> tuple[Array, float]:
    """Raise `rays` tenfold at a time until the loss is low `enough`; and the loss then."""
    best = None
    for decade in range(_MOST_DECADES):
        level = (fluence.max() or 1.0) * 10.0**decade
        trial = np.where(rays, np.minimum(level, upper), fluence)
        try:
            loss = loss_of(trial)
        except InputError:  # rounding has made H singular
            if best is None:
                raise
            break
        if best is None or loss < best[1]:
            best = trial, loss
        if loss <= enough:
            break
    assert best is not None
    return best
