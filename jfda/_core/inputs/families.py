"""Response distributions and their links, as functions of the linear predictor eta."""

from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, logit, ndtri, xlogy
from jaxtyping import Array

from jfda._core.inputs import checks
from jfda._core.optimise.search import with_slope
from jfda._core.runtime.pytree import Pytree, static

FamilyName = Literal["gaussian", "binomial", "poisson", "quasibinomial", "quasipoisson"]
LinkName = Literal["identity", "logit", "probit", "cloglog", "log"]

#: The first link of each family is its canonical one.
LINKS = {"gaussian": ("identity",), "binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}

#: Under cloglog, a failure has no chance long before this eta, and exp(eta)^2 still fits float32.
_CLOGLOG_LARGEST = 25
#: Below this eta a series is exact to rounding, and stays finite where exp(eta) underflows.
_CLOGLOG_SERIES = -8


class Family(Pytree):
    """A distribution and a link. Every method works elementwise."""

    name: str = static()
    link: str = static()
    #: Whether the variance is the distribution's times an unknown dispersion.
    quasi: bool = static(default=False)

    @property
    def label(self) -> str:
        return "quasi" * self.quasi + self.name

    @property
    def dispersed(self) -> bool:
        """Whether the dispersion is estimated."""
        return self.gaussian or self.quasi

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def canonical(self) -> bool:
        return self.link == LINKS[self.name][0]

    def mean(self, eta: Array) -> Array:
        if self.name == "binomial":
            return jnp.exp(self.log_chances(eta)[0])
        return eta if self.gaussian else jnp.exp(eta)

    def eta(self, mean: Array) -> Array:
        if self.link == "cloglog":
            return jnp.log(-jnp.log1p(-mean))
        links: Any = {"identity": jnp.asarray, "logit": logit, "probit": ndtri, "log": jnp.log}
        return links[self.link](mean)

    def deviance(self, y: Array, eta: Array) -> Array:
        if self.gaussian:
            return (y - eta) ** 2
        known = jax.lax.stop_gradient(y)  # at 0 or 1, the saturated term has no derivative
        if self.name == "poisson":
            return 2 * (xlogy(y, jnp.where(known > 0, y, 1)) - y * eta - y + jnp.exp(eta))
        inside = jnp.where((known > 0) & (known < 1), y, 1)
        saturated = xlogy(inside, inside) + xlogy(1 - inside, jnp.where(inside < 1, 1 - inside, 1))
        success, failure = self.log_chances(eta)
        return 2 * (saturated - y * success - (1 - y) * failure)

    def slope(self, y: Array, eta: Array) -> Array:
        """Half the deviance's derivative in eta."""
        if self.link == "logit":
            side = jnp.where(eta >= 0, 1, -1).astype(eta.dtype)
            odds = jnp.exp(-side * eta)  # of the less likely outcome, which never rounds to 1
            return (side + 1) / 2 - y - side * odds / (1 + odds)
        if self.canonical:
            return self.mean(eta) - y
        return with_slope(lambda eta: self.deviance(y, eta), eta)[1] / 2

    def curvature(self, y: Array, eta: Array) -> Array:
        """Half the deviance's second derivative in eta: the observed information."""
        return jnp.maximum(with_slope(lambda eta: self.slope(y, eta), eta)[1], 0)

    def information(self, eta: Array) -> Array:
        """The expected information, which is the observed one under a canonical link."""
        if self.canonical:
            return self.curvature(jnp.zeros_like(eta), eta)
        rising, falling = jax.jvp(self.log_chances, (eta,), (jnp.ones_like(eta),))[1]
        return -rising * falling

    def residual_and_variance(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """y - mean, and its variance at weight and dispersion 1, which is kept above zero."""
        if self.name == "binomial":  # 1 - mean would round to zero
            success, failure = map(jnp.exp, self.log_chances(eta))
            residual, variance = y * failure - (1 - y) * success, success * failure
        else:
            mean = self.mean(eta)
            residual, variance = y - mean, jnp.ones_like(mean) if self.gaussian else mean
        return residual, jnp.maximum(variance, jnp.finfo(eta.dtype).tiny)

    def log_chances(self, eta: Array) -> tuple[Array, Array]:
        """The log probabilities of a success and of a failure."""
        if self.link == "logit":
            return jax.nn.log_sigmoid(eta), jax.nn.log_sigmoid(-eta)
        if self.link == "probit":
            return log_ndtr(eta), log_ndtr(-eta)
        rate, tiny = jnp.exp(jnp.minimum(eta, _CLOGLOG_LARGEST)), eta < _CLOGLOG_SERIES
        exact = jnp.log(-jnp.expm1(-jnp.where(tiny, 1, rate)))
        return jnp.where(tiny, eta - rate / 2 + rate**2 / 24, exact), -rate

    def refuses(self, y: Any) -> Any:
        """Where a response is outside the family's range."""
        return (y < 0) & (not self.gaussian) | (y > 1) & (self.name == "binomial")


def read_family(family: Any, link: Any) -> Family:
    name = checks.option(family, "family", get_args(FamilyName)).removeprefix("quasi")
    links = LINKS[name]
    link = links[0] if link is None else checks.option(link, f"a {family} link", links)
    return Family(name=name, link=link, quasi=name != family)
