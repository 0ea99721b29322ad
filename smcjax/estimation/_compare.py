"""The task `compare`."""

import itertools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from smcjax._core.checks import listed
from smcjax._core.records import Record, dataframe, static_field
from smcjax._core.types import DataFrame
from smcjax._fit.result import FitResult, bounded_names, is_on_boundary, is_one_result, num_free
from smcjax._likelihood.sample import Sample
from smcjax._likelihood.uncertain import sample_in
from smcjax.estimation._posterior.result import PosteriorResult

# A verdict is safe if it would stand after a change of so many Monte Carlo errors.
_ERRORS = 2.0
# The level at which a test's verdict is checked.
_LEVEL = 0.05
# An exact method's maximum may fall short by this much.
_SHORTFALL = 0.01

_HEADINGS = {
    "num_parameters": ("parameters", "d"),
    "log_likelihood": ("log-likelihood", ".3f"),
    "log_likelihood_error": ("±", ".2g"),
    "aic": ("AIC", ".2f"),
    "bic": ("BIC", ".2f"),
    "log_evidence": ("log-evidence", ".3f"),
    "log_evidence_error": ("±", ".2g"),
    "difference": ("difference", ".2f"),
    "difference_error": ("±", ".2g"),
    "probability": ("probability", ".3g"),
    "statistic": ("statistic", ".2f"),
    "statistic_error": ("±", ".2g"),
    "p_value": ("p-value", ".2g"),
}


class Comparison(Record):
    """What `compare` found for M models, in the order given. It prints as a table.

    Each array has the shape (M,), and is None if it does not apply. Each `_error` is the Monte
    Carlo standard error of the field that it follows.

    Attributes:
        names: Those of the models.
        best: The name of the one with the least AIC, or with the greatest evidence.
        cautions: Each reason why a verdict may be unsafe, as a sentence. Empty if there is none.
        difference: The AIC less the least; or the greatest log-evidence less this one, which is
            the logarithm of a Bayes factor.
        num_parameters: Of fits, the number of free ones. The next four are theirs too.
        log_evidence: Of posteriors, the log of the likelihood's mean under the prior.
        probability: That of each of their models, if all were equally probable before.
        statistic: Of nested fits, twice the gain in log-likelihood over the row before.
        p_value: The chance of one so large if the row before is true, by the chi-square law.
    """

    names: tuple[Hashable, ...] = static_field()
    best: Hashable = static_field()
    cautions: tuple[str, ...] = static_field()
    difference: Float[np.ndarray, " M"]
    difference_error: Float[np.ndarray, " M"]
    num_parameters: Int[np.ndarray, " M"] | None = None
    log_likelihood: Float[np.ndarray, " M"] | None = None
    log_likelihood_error: Float[np.ndarray, " M"] | None = None
    aic: Float[np.ndarray, " M"] | None = None
    bic: Float[np.ndarray, " M"] | None = None
    log_evidence: Float[np.ndarray, " M"] | None = None
    log_evidence_error: Float[np.ndarray, " M"] | None = None
    probability: Float[np.ndarray, " M"] | None = None
    statistic: Float[np.ndarray, " M"] | None = None
    statistic_error: Float[np.ndarray, " M"] | None = None
    p_value: Float[np.ndarray, " M"] | None = None

    def _columns(self) -> dict[str, np.ndarray]:
        return {name: vars(self)[name] for name in _HEADINGS if vars(self)[name] is not None}

    def _rows(self) -> list[tuple[str, ...]]:
        if not isinstance(self.difference, np.ndarray):
            return super()._rows()
        table = [("", *map(str, self.names))]
        for name, column in self._columns().items():
            heading, style = _HEADINGS[name]
            if heading != "±" or np.any(column > 0):
                table.append((heading, *("" if np.isnan(v) else format(v, style) for v in column)))
        return list(zip(*table, strict=True))

    def _notes(self) -> list[str]:
        measure = "greatest evidence" if self.aic is None else "least AIC"
        return [f"The {measure} is that of {self.best}.", *self.cautions]

    def to_dataframe(self) -> DataFrame:
        """A pandas DataFrame with a row for each model."""
        return dataframe(self._columns(), list(self.names))


def compare(
    results: Mapping[Any, Any] | Sequence[FitResult | PosteriorResult], *, nested: bool = False
) -> Comparison:
    """Compares fits of the same data by their AIC, or posteriors by their evidence.

    The result's `cautions`, which it prints, say if a verdict is unsafe: because of Monte Carlo
    error, a boundary, a search that did not converge, or diffuse starts of different sizes.

    References: Akaike (1974); Wilks (1938); Self and Liang (1987); Kass and Raftery (1995).

    Args:
        results: Two or more results of `fit`, or of `posterior`, by name or in a list.
        nested: Whether each fit's model is a special case of the next one's. Each is then tested
            against the next by the likelihood ratio.

    Returns:
        An `estimation.Comparison`.

    Raises:
        ValueError: The results do not come from the same observations.

    Example:
        >>> import jax, smcjax as smc
        >>> key, model, ys = jax.random.key(0), smc.models.local_level(), smc.datasets.nile()
        >>> still = smc.fit(key, model, model.start(ys), ys, fixed={"level_variance": 0.0})
        >>> moving = smc.fit(key, model, model.start(ys), ys)
        >>> found = smc.compare({"still": still, "moving": moving}, nested=True)
        >>> found.best, round(float(found.statistic[1]))
        ('moving', 36)
    """
    named = _checked(results, nested)
    cautions = [*_of_samples({name: sample_in(one) for name, one in named.items()})]
    cautions += _of_searches(named)
    found: dict[str, Any]
    if isinstance(next(iter(named.values())), FitResult):
        found = _fields(named, "log_likelihood", "log_likelihood_error", "aic", "bic")
        found["num_parameters"] = np.array(list(map(num_free, named.values())))
        losses, errors = found["aic"], 2 * found["log_likelihood_error"]
    else:
        found = _fields(named, "log_evidence", "log_evidence_error")
        losses, errors = -found["log_evidence"], found["log_evidence_error"]
        found["probability"] = np.exp(-losses - np.logaddexp.reduce(-losses))
    names, best = tuple(named), int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
    difference, noise = losses - losses[best], np.hypot(errors, errors[best])
    noise[best] = 0
    if close := [names[k] for k in np.flatnonzero(difference < _ERRORS * noise)]:
        cautions.append(
            f"Monte Carlo error may have decided between {names[best]} and {_joined(close)}. "
            "Repeat them with more particles, or posteriors with a higher ess."
        )
    if nested:
        tests, doubts = _tests(named, found)
        found, cautions = found | tests, cautions + doubts
    return Comparison(names, names[best], tuple(cautions), difference, noise, **found)


def _joined(names: Sequence[Hashable]) -> str:
    return ", ".join(map(str, names))


def _fields(named: dict[Hashable, Any], *fields: str) -> dict[str, np.ndarray]:
    return {at: np.array([float(getattr(one, at)) for one in named.values()]) for at in fields}


def _checked(results: Any, nested: bool) -> dict[Hashable, Any]:
    if not isinstance(results, Mapping | list | tuple) or len(results) < 2:
        raise TypeError('compare takes two or more results, as in {"walk": fit0, "trend": fit1}.')
    named = dict(results.items() if isinstance(results, Mapping) else enumerate(results))
    kinds = FitResult, PosteriorResult
    if not any(all(isinstance(one, kind) for one in named.values()) for kind in kinds):
        given = {type(one).__name__: None for one in named.values()}
        raise TypeError(
            f"compare takes all results from fit, or all from posterior, not [{listed(given)}]."
        )
    for name, one in named.items():
        if isinstance(one, FitResult):
            if not is_one_result(one.log_likelihood):
                raise ValueError(f"{name!r} holds a batch of fits, or is traced. Pass single ones.")
        elif nested:
            raise ValueError("nested=True tests fits. The evidence of posteriors needs no nesting.")
        elif one.log_evidence is None:
            raise ValueError(
                f"The posterior {name!r} has no evidence, since Markov chains sampled it: see its "
                "plan. Compare fits of these models instead."
            )
    return named


def _of_samples(samples: dict[Hashable, Sample | None]) -> Iterator[str]:
    known = {name: sample for name, sample in samples.items() if sample is not None}
    for (name, one), (other_name, other) in itertools.pairwise(known.items()):
        if not one.is_same(other):
            sizes = int(np.sum(one.sizes)), int(np.sum(other.sizes))
            how = "{:,} and {:,} observed values".format(*sizes)
            how = "as many observed values, but other ones" if sizes[0] == sizes[1] else how
            raise ValueError(
                f"{name!r} and {other_name!r} come from different data, so their likelihoods "
                f"cannot be compared: they have {how}. Give both the same ys and mask, and put any "
                "transformation into the model."
            )
    if old := [name for name in samples if name not in known]:
        yield f"An earlier version saved {_joined(old)}, so the data could not be checked."
    counts = {name: int(np.max(sample.diffuse)) for name, sample in known.items()}
    if len(set(counts.values())) > 1:
        yield (
            f"The numbers of diffuse states differ, {counts}, so the differences depend on the "
            "data's units, and mean nothing. Compare models with the same components, fixed or "
            f"random; or sum filter's log_likelihood_increments[{max(counts.values())}:]."
        )


def _of_searches(named: dict[Hashable, Any]) -> Iterator[str]:
    for name, one in named.items():
        if isinstance(one, FitResult) and is_on_boundary(one):
            yield (
                f"The maximum of {name} is on a boundary, where AIC and the chi-square law count a "
                "parameter too dearly. Hold that one with fixed=."
            )
        elif not one.converged:
            yield f"{name} has not converged, so its row may be wrong. See its message."


def _tests(named: dict[Hashable, Any], found: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    degrees, errors = np.diff(found["num_parameters"]), 2 * found["log_likelihood_error"]
    if (degrees <= 0).any():
        sizes = dict(zip(named, found["num_parameters"].tolist(), strict=True))
        raise ValueError(
            f"With nested=True each fit must have more parameters than the one before, but they "
            f"have {sizes}. Put them in that order, and compare others by their AIC alone."
        )
    statistics, noises = 2 * np.diff(found["log_likelihood"]), np.hypot(errors[1:], errors[:-1])
    rows = zip(itertools.pairwise(named), statistics, noises, degrees, strict=True)
    cautions = []
    for (small, large), statistic, noise, count in rows:
        test = f"the test of {small} against {large}"
        if statistic < -_ERRORS * noise - _SHORTFALL:
            cautions.append(
                f"{large} fits worse than {small}. Either they are not nested, or it has missed "
                "its maximum: start it from the other's estimates."
            )
        if abs(statistic - special.chdtri(count, _LEVEL)) < _ERRORS * noise:
            cautions.append(f"Monte Carlo error may decide {test} at 5%. Use more particles.")
        if ends := bounded_names(named[large], named[small]):
            cautions.append(
                f"If {small} puts {_joined(ends)} at an end of its range, the chi-square law does "
                f"not hold in {test}. For one such parameter, halve the p-value; if it leaves "
                "others without effect, simulate the statistic."
            )
    tests = {"statistic": statistics, "statistic_error": noises}
    tests["p_value"] = special.chdtrc(degrees, statistics.clip(0))
    return {name: np.insert(column, 0, np.nan) for name, column in tests.items()}, cautions
