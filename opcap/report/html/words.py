"""The results' codes and keys in words that a reader needs no manual for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from opcap.basel_names import BUSINESS_LINES, EVENT_TYPES
from opcap.report.amounts import figure

# What a warning means for the reader, the gravest first. Any other is headed by its code, after these.
_HEADLINES = {
    "validation_failed": "A check of the model failed",
    "approximation": "The figure comes from a shortcut, and may be far off",
    "amounts_in_units": "The losses may be in thousands or millions, and are taken as they stand",
    "threshold_suspected": "Small losses seem to be missing from the file, and the model does not allow for it",
    "infinite_mean": "Some losses have no meaningful average",
    "far_beyond_data": "The figure lies far beyond any year on record",
    "no_tail": "The model allows no loss above the largest so far",
    "negative_shape": "The model puts a ceiling on the size of a loss",
    "var_is_zero": "Some losses are too rare to count at this confidence level",
    "no_losses": "A risk with no recorded loss gets no capital",
    "poor_fit": "The model does not match the recorded losses",
    "optimiser_failed": "An estimate did not settle",
    "mcmc_not_converged": "An estimate did not settle",
    "truncation_bias": "Losses too small to be recorded are handled in a biased way",
    "biased_estimator": "The method of estimation is biased",
    "very_uncertain": "The evidence hardly limits some of the risks",
    "prior_conflict": "What was believed beforehand conflicts with the losses",
    "counts_conflict": "The assumed number of losses conflicts with the record",
    "few_losses": "Some estimates rest on few losses",
    "severity_borrowed": "Some risks borrow their loss sizes from the rest of the bank",
    "mostly_unseen": "The model rests heavily on losses too small to be recorded",
    "no_finite_mle": "The data could not settle the model that was asked for",
    "skewed_posterior": "The evidence leaves a wide and lopsided range of models open",
    "far_from_normal": "The allowance for uncertainty rests on a shortcut that does not hold here",
    "trend": "The number of losses is changing over time",
    "inconsistent_scenarios": "The experts' scenarios conflict with other evidence",
    "gaussian_dependence": "Extreme years are assumed not to strike several risks at once",
    "negative_diversification": "The risks need more capital together than apart",
    "relief_over_limit": "Insurance relief is overstated",
    "policy_void": "An insurance policy gives no relief",
    "tolerance_not_met": "The calculation is less precise than was asked",
    "few_simulated_years": "The simulation is too short to be precise",
    "rows_left_out": "Some rows of the loss file were not used",
    "rows_inside_quotes": "Some rows of the loss file may have been missed",
    "total_differs": "The loss file does not add up to its own total",
    "duplicate_rows": "Some losses may be counted twice",
    "currency_assumed": "The currency of some losses is assumed",
    "prices_differ": "Our losses and other banks' are in the money of different years",
    "threshold_assumed": "The threshold of some years is assumed",
    "similar_label": "Some losses may be in the wrong cell",
    "period_assumed": "The years that the data covers are assumed",
    "column_not_used": "A column that may matter was not used",
    "match_not_found": "A cell asks for losses that the file does not have",
    "no_deduction": "An expected loss could not be deducted",
    "correlation_estimated": "The links between risks are estimated from a short history",
    "correlation_repaired": "The given correlations had to be adjusted",
    "thin_cells_pooled": "Risks with very few losses are modelled together",
    "prior_by_moments": "Outside experience is summarised in a simpler way",
    "underdispersed": "A simpler model of the yearly counts is used",
    "overdispersed": "A simpler model of the yearly counts is used",
    "allocation_at_var": "Capital is shared out by a second-best rule",
    "out_of_reach": "A target cannot be reached",
}
_METHODS = {
    "fft": "Fourier transform",
    "panjer": "Panjer's recursion",
    "mc": "simulation",
    "integration": "direct integration",
    "sla": "single-loss approximation",
    "sla_corrected": "corrected single-loss approximation",
    "normal": "normal approximation",
    "gamma": "gamma approximation",
}
_TESTS = {
    "chi_square": "chi-square",
    "kolmogorov_smirnov": "Kolmogorov-Smirnov",
    "anderson_darling": "Anderson-Darling",
    "anderson_darling_upper": "upper-tail Anderson-Darling",
}
DEPENDENCE = {
    "sum": "Every cell is taken to have its bad year at the same time, so their figures are added.",
    "independent": "The cells are taken to be unrelated.",
    "annual_loss": "The cells' annual losses tend to rise and fall together.",
    "counts": "The cells' numbers of losses tend to rise and fall together.",
    "arrival_times": "The times at which losses strike the cells are linked.",
    "kth_loss": "The sizes of the cells' losses are linked, first with first and second with second.",
    "levy": "One event can strike several cells, the more likely the larger it is.",
    "common_shock": "Named shocks strike several cells at once.",
    "factor": "Common factors move the number and size of losses in several cells.",
    "profiles": "The cells' risk levels change from year to year, and change together.",
}


@dataclass(frozen=True)
class Caution:
    headline: str
    code: str
    messages: list[tuple[str, list[str]]]  # each with the cells that it was said of

    @property
    def count(self) -> int:
        return sum(len(cells) or 1 for _, cells in self.messages)

    @property
    def brief(self) -> list[tuple[str, list[str]]]:
        """As much as the top of a page has room for."""
        return [(message, cells[:6]) for message, cells in self.messages[:2]]

    @property
    def whole(self) -> bool:
        return self.brief == self.messages


def cautions(warnings: Iterable[dict[str, Any]]) -> list[Caution]:
    grouped: dict[str, dict[str, list[str]]] = {}
    for warning in warnings:
        cells = grouped.setdefault(warning["code"], {}).setdefault(warning["message"], [])
        cells += [warning["cell"]] if warning["cell"] else []
    codes = [code for code in _HEADLINES | grouped if code in grouped]
    return [
        Caution(_HEADLINES.get(code) or spelled(code).capitalize(), code, list(grouped[code].items())) for code in codes
    ]


def spelled(key: str) -> str:
    return key.replace("_", " ")


def label(name: str) -> str:
    """A business line or an event type. One that is not Basel's is the user's text, and is left as it is."""
    return spelled(name).capitalize() if name in BUSINESS_LINES + EVENT_TYPES else name


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def period(years: float) -> str:
    return f"{years:,.0f}" if years >= 100 or abs(years - round(years)) < 1e-3 else figure(years, 3)


def method(name: str) -> str:
    return " and ".join(_METHODS.get(part, spelled(part)) for part in name.split("+"))


def name_of_test(key: str) -> str:
    return _TESTS.get(key, spelled(key))
