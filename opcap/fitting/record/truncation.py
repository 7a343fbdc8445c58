"""The four treatments of losses that were too small to be recorded.

Shevchenko, "Implementing Loss Distribution Approach for Operational Risk", section 3.
"""

from enum import StrEnum

from opcap.distributions.severity import Severity
from opcap.distributions.transformed import Affine
from opcap.distributions.truncated import Truncated


class Truncation(StrEnum):
    GROUND_UP = "ground_up"  # the model is of all losses, and the data is the part above the threshold
    ABOVE_THRESHOLD = "above_threshold"  # fitted alike, but the model keeps only that part
    SHIFTED = "shifted"  # the family describes the excess over the threshold
    NAIVE = "naive"  # the threshold is ignored

    @property
    def conditions_on_threshold(self) -> bool:
        """Whether a loss has the likelihood f(x) / S(threshold), as it should."""
        return self in (Truncation.GROUND_UP, Truncation.ABOVE_THRESHOLD)

    @property
    def counts_unseen(self) -> bool:
        """Whether the rate includes the losses under the threshold."""
        return self is Truncation.GROUND_UP

    @property
    def starts_at_threshold(self) -> bool:
        """Whether the model has no loss under the threshold."""
        return self in (Truncation.ABOVE_THRESHOLD, Truncation.SHIFTED)

    @property
    def fits_excesses(self) -> bool:
        return self is Truncation.SHIFTED

    @property
    def bias(self) -> str | None:
        """The bias of this treatment in words, or None if it has none."""
        return _BIASES.get(self)

    def modelled(self, fitted: Severity, threshold: float) -> Severity:
        """Return the severity of the coming year's losses."""
        if threshold == 0 or not self.starts_at_threshold:
            return fitted
        return Affine(fitted, shift=threshold) if self.fits_excesses else Truncated(fitted, threshold)


_BIASES = {
    Truncation.NAIVE: "fits as if there were no threshold, which usually understates capital severely",
    Truncation.SHIFTED: "fits the excess over the threshold, which biases capital either way",
}
