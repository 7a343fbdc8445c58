"""The covariance of a maximum-likelihood estimate, as the inverse of the observed information, and where that fails."""

from dataclasses import dataclass

import numpy as np

from opcap.fitting.estimation.newton import Peak
from opcap.messages.notices import Notice
from opcap.numeric.arrays import Floats

_FLAT = 1e-3  # an eigenvalue under this is a standard error over 30, in coordinates where 1 is a factor of e
_INVOLVED = 0.03  # a coordinate's loading on a flat eigenvector, from which it has no error either


@dataclass(frozen=True)
class Diagnosis:
    """What is irregular about the point where a search ended."""

    on_boundary: frozenset[str] = frozenset()  # parameters on the edge of their range
    on_ridge: frozenset[str] = frozenset()  # that the data cannot tell apart
    converged: bool = True

    @property
    def without_error(self) -> frozenset[str]:
        return self.on_boundary | self.on_ridge

    @property
    def is_regular(self) -> bool:
        return self.converged and not self.without_error

    @property
    def has_failed(self) -> bool:
        """Whether the search did not settle, with no boundary or ridge to explain that."""
        return not self.converged and not self.without_error

    def notices(self) -> tuple[Notice, ...]:
        cure = "The other errors take that as given. A simpler family, or a fixed parameter, would be safer."
        notices = []
        if names := ", ".join(sorted(self.on_boundary)):
            message = f"The estimate of {names} lies on the edge of its range and has no standard error. {cure}"
            notices.append(Notice("on_boundary", message))
        if names := ", ".join(sorted(self.on_ridge)):
            message = f"The data cannot tell {names} apart, so they have no standard errors. {cure}"
            notices.append(Notice("singular_information", message))
        if self.has_failed:
            message = (
                "The search for the best fit stopped before it settled, so the estimates may be off. Try a simpler "
                "family."
            )
            notices.append(Notice("optimiser_failed", message))
        return tuple(notices)


def covariance_of(peak: Peak, names: tuple[str, ...]) -> tuple[Floats, Diagnosis]:
    """Return the inverse of the observed information, and a diagnosis of the peak.

    A coordinate on a boundary is held where it is, and so is the one that leads each flat direction.
    """
    is_held = peak.pinned | ~np.isfinite(np.diag(peak.information))
    on_boundary, on_ridge = {names[index] for index in np.flatnonzero(is_held)}, set[str]()
    kept, information = np.flatnonzero(~is_held), np.nan_to_num(peak.information)
    while len(kept):
        eigenvalues, eigenvectors = np.linalg.eigh(information[np.ix_(kept, kept)])
        if eigenvalues[0] > _FLAT:
            break
        loadings = np.abs(eigenvectors[:, 0])
        involved = {names[index] for index in kept[loadings > _INVOLVED]}
        (on_boundary if len(involved) == 1 else on_ridge).update(involved)
        kept = np.delete(kept, loadings.argmax())
    covariance = np.zeros((len(names), len(names)))
    covariance[np.ix_(kept, kept)] = np.linalg.inv(information[np.ix_(kept, kept)])
    return covariance, Diagnosis(frozenset(on_boundary), frozenset(on_ridge), peak.converged)
