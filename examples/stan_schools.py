"""The evidence of the eight schools model, from a Stan program. stanli needs no C++ compiler."""

import jax
import stanli

import jaxcopula as jc

program = """
data { vector[8] effects; vector[8] errors; }
parameters { real mu; real<lower=0> tau; vector[8] z; }
model {
  mu ~ normal(0, 5);
  tau ~ cauchy(0, 5);  // half of a Cauchy: its mass is measured and divided out
  z ~ std_normal();
  effects ~ normal(mu + tau * z, errors);
}
"""
data = {"effects": [28, 8, -3, 7, -1, 1, 18, 12], "errors": [15, 10, 16, 11, 9, 11, 10, 18]}

model = stanli.Model(stan_code=program, data=data)
fit = model.sample(seed=1, delta=0.95, refresh=0)

result = jc.evidence(jax.random.key(1), jc.from_stan(model, fit))
print(result)
