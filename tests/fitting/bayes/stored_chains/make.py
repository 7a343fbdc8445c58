"""Writes synthetic chains and importance weights, and what ArviZ says of them. It needs `pip install arviz`."""

import json
from pathlib import Path

import arviz
import numpy as np
from scipy import signal, stats

HERE, rng = Path(__file__).parent, np.random.default_rng(0)
SHAPE = 4, 500  # chains and steps


def autoregression(correlation):
    return signal.lfilter([1], [1, -correlation], rng.standard_normal(SHAPE))


def metropolis():
    """Of a standard normal, with steps so long that most are rejected, which makes ties."""
    chains = np.zeros(SHAPE)
    for step in range(1, SHAPE[1]):
        now, proposed = chains[:, step - 1], chains[:, step - 1] + 6 * rng.standard_normal(SHAPE[0])
        chains[:, step] = np.where(np.log(rng.random(SHAPE[0])) < (now**2 - proposed**2) / 2, proposed, now)
    return chains


def log_weights(target, proposal):
    points = proposal.rvs(4000, random_state=rng)
    return target.logpdf(points) - proposal.logpdf(points)


by_chain = np.arange(SHAPE[0])[:, None]
chains = {
    "sticky": autoregression(0.8),
    "with ties": metropolis(),
    "heavy-tailed": rng.standard_cauchy(SHAPE),
    "apart": autoregression(0.5) + by_chain / 2,
    "of unlike spread": autoregression(0.3) * (1 + by_chain),
    "drifting": autoregression(0.3) + np.linspace(0, 1.5, SHAPE[1]),
}
weights = {
    "bounded": log_weights(stats.norm(), stats.t(4)),
    "mild": log_weights(stats.expon(scale=1.4), stats.expon()),
    "heavy": log_weights(stats.expon(scale=2.5), stats.expon()),
    "hopeless": log_weights(stats.expon(scale=20), stats.expon()),
    "too narrow": log_weights(stats.norm(0, 2), stats.norm()),
    "a missed tail": log_weights(stats.t(3), stats.norm(0, 1.2)),
}
stored = {name: values.astype(np.float32) for name, values in (chains | weights).items()}
np.savez_compressed(HERE / "draws.npz", **stored)
exact = {name: values.astype(float) for name, values in stored.items()}
answers = {
    "arviz": arviz.__version__,
    "r_hat": {name: float(arviz.rhat(exact[name], method="rank")) for name in chains},
    "ess": {name: float(arviz.ess(exact[name], method="mean")) for name in chains},
    "pareto_k": {name: float(arviz.psislw(exact[name])[1]) for name in weights},
}
(HERE / "arviz.json").write_text(json.dumps(answers, indent=1) + "\n")
