"""Curves with three and four parameters, straight from their definitions."""

import numpy as np


def _hill(d, bottom, top, ec50, slope):
    share = (1 + np.tanh(slope * np.log((d + 1e-40) / ec50) / 2)) / 2
    return bottom + (top - bottom) * share


def _logit(d, alpha, beta, background):
    return background + (1 - background) / (1 + np.exp(-alpha - beta * np.log10(d + 1e-40)))


MEANS = {
    "hill": _hill,
    "emax": lambda d, e0, emax, ed50: e0 + emax * d / (ed50 + d),
    "substrate-inhibition": lambda d, vmax, km, ki: vmax * d / (km + d + d * d / ki),
    "linear-quadratic": lambda d, plating, alpha, beta: plating * np.exp(-alpha * d - beta * d * d),
    "quadratic-yield": lambda d, c, alpha, beta: c + alpha * d + beta * d * d,
    "logit": _logit,
}
COUNTS = ("linear-quadratic", "quadratic-yield")


def free(case):
    return {name: v for name, v in case["theta"].items() if name not in case.get("fixed", ())}


def derivatives(function, values):
    """By a complex step, which is exact to rounding."""
    return np.array(
        [function({**values, name: value + 1e-30j}).imag / 1e-30 for name, value in values.items()]
    )


def mean(case, values, doses):
    return MEANS[case["model"]](np.asarray(doses, float), **{**case["theta"], **values})


def target(case, values, name):
    """A parameter, or the logarithm of an effective dose."""
    every = {**case["theta"], **values}
    if name in every:
        return every[name]
    log_odds = np.log(float(name[2:]) / (100 - float(name[2:])))
    if case["model"] == "logit":
        return np.log(10) * (log_odds - every["alpha"]) / every["beta"]
    if case["model"] == "emax":
        return np.log(every["ed50"]) + log_odds
    return np.log(every["ec50"]) + log_odds / every["slope"] * np.sign(case["theta"]["slope"])


def loss(case, doses, counts):
    """Of the case's earlier stages and this one."""
    earlier = case.get("previous", {"doses": [], "counts": []})
    doses, counts = np.r_[doses, earlier["doses"]], np.r_[counts, earlier["counts"]]
    f, m = derivatives(lambda v: mean(case, v, doses), free(case)), mean(case, {}, doses)
    variance = m * (1 - m) if case["model"] == "logit" else m if case["model"] in COUNTS else 1
    covariance = np.linalg.inv(f * counts / variance @ f.T)
    if case["criterion"] == "D":
        return np.linalg.det(covariance) ** (1 / len(f))
    gradients = (
        derivatives(lambda v, name=name: target(case, v, name) + 0j, free(case))
        for name in case["criterion"].split(",")
    )
    return sum(g @ covariance @ g for g in gradients)
