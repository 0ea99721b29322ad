"""Small models with known answers."""

import smcjax as smc
from smcjax import dist

# With a = 0.9, s = 1 and y = (1, 2, 3).
LINEAR = smc.Model(
    initial=lambda p, ctx: dist.Normal(0.0, 1.0),
    transition=lambda p, x, ctx: dist.Normal(p["a"] * x, p["s"]),
    observation=lambda p, x, ctx: dist.Normal(x, 1.0),
)
LINEAR_PARAMS = {"a": 0.9, "s": 1.0}
LINEAR_YS = [1.0, 2.0, 3.0]
LINEAR_LOG_LIKELIHOOD = -5.3850
LINEAR_SCORE = {"a": 1.6555, "s": 0.4763}
